"""Seeded faults against the shipped core, with its promises checked from outside."""
