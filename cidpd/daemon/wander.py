"""A random walk of the tick's phase, which buries what a host's load does to send times.

On a fixed grid an observer can average a few microseconds of lateness out of a hundred frames. Here
there is no grid: each tick is longer or shorter by a secret step, many times that lateness. The
walk is drawn back towards its start, so the rate of frames stays what the settings say.
"""

import os
from collections.abc import Iterator

from cidpd.crypto.identity import RandomBytes
from cidpd.protocol.settings import Settings

MAX_STEP_US = 1000  # A host is no later for a long tick than for a short one.
MEMORY_TICKS = 20
_BATCH_STEPS = 64


def wander_steps_us(settings: Settings, random: RandomBytes = os.urandom) -> Iterator[int]:
    """What to add to each tick's length. No step brings a tick before the last one's send time."""
    room_us = (settings.tick_us - settings.lead_us) / 4
    most_us = min(settings.tick_wander * settings.tick_us, room_us, MAX_STEP_US)
    phase_us = 0
    while True:
        steps_us = []
        for draw in memoryview(random(2 * _BATCH_STEPS)).cast("h"):
            steps_us.append(round(most_us * (draw + 0.5) / 2**15 - phase_us / MEMORY_TICKS))
            phase_us += steps_us[-1]
        yield from steps_us
