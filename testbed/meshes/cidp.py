"""cidpd, with its plain `udp` driver and a TUN device."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from testbed.meshes.overlay import Overlay
from testbed.netns import open_mesh
from testbed.scenario import LinkModel, Scenario


@contextmanager
def open_overlay(scenario: Scenario, logs: Path) -> Iterator[Overlay]:
    clean = replace(scenario, links=dict.fromkeys(scenario.links, LinkModel()), events=())
    with open_mesh(clean, logs) as mesh:
        pids = tuple(life.process.pid for life in mesh.fleet.lives)
        yield Overlay(mesh.wiring, mesh.addresses, pids)
        mesh.fleet.tend()  # Raises if a daemon has died.
