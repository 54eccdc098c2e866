"""What a PHY driver is, and how one is found.

A package adds a driver by naming an `OpenDriver` function in the `cidpd.phy` entry-point group.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass, field
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from cidpd.errors import UserError
from cidpd.protocol.settings import Settings
from cidpd.protocol.values import Direction, Emission, Reception
from cidpd.protocol.values import Medium as Medium

ENTRY_POINT_GROUP = "cidpd.phy"
TASK_WAIT_US = 50_000


class Directions(NamedTuple):
    peers: tuple[Direction, ...]  # Each gets a frame on every tick, whether it answers or not.
    beacons: tuple[Direction, ...] = ()  # Each reaches unknown nodes, and gets a periodic greeting.


@dataclass(frozen=True, kw_only=True)
class DriverContext:
    settings: Settings
    options: Mapping[str, Any]  # The `[phy]` table without its `driver` key.
    config_path: Path  # For error messages, and for paths relative to the config.
    # Shared by all members, and untouched by a change of network key. None if this node lacks it.
    radio_key: bytes | None = field(default=None, repr=False)


class Driver(Protocol):
    """Moves frames. All methods run on the tick, so none may block.

    Times are microseconds of `CLOCK_MONOTONIC`.
    """

    @property
    def medium(self) -> Medium: ...

    def directions(self) -> Directions:
        """Where to send now. The answer must not depend on traffic."""

    def transmit(self, emissions: Sequence[Emission]) -> None:
        """Send frames whose time has come (or, on a `timed` medium, will). Never raises."""

    def receive(self) -> list[Reception]:
        """Take a bounded number of the frames that have arrived, whatever their size."""


OpenDriver = Callable[[DriverContext], AbstractAsyncContextManager[Driver]]
"""Checks the options when called and takes the device when entered; both raise `UserError`."""


def task_wait_us(driver: Driver) -> int:
    """How long its Trio tasks may wait for a turn. A patient driver saves the host those turns."""
    return getattr(driver, "task_wait_us", TASK_WAIT_US)


def find_driver(name: str) -> OpenDriver:
    installed = entry_points(group=ENTRY_POINT_GROUP)
    if name not in installed.names:
        raise UserError(
            f"no driver is named {name!r}; there are: {', '.join(sorted(installed.names))}"
        )
    opener: OpenDriver = installed[name].load()
    return opener
