"""What every adapter gives: a running network, and what its daemons use of the host."""

import re
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import NamedTuple

import psutil

from testbed.netns import Wiring
from testbed.scenario import Scenario

MTU_BYTES = 1280  # Of every overlay. It is cidpd's default.


class Overlay(NamedTuple):
    wiring: Wiring
    addresses: Mapping[str, str]  # The overlay IPv6 address of each node.
    pids: tuple[int, ...]

    def cpu_s(self) -> float:
        """Of all daemons together."""
        return sum(sum(psutil.Process(pid).cpu_times()[:2]) for pid in self.pids)

    def peak_rss_bytes(self) -> int:
        """Of the largest daemon."""
        statuses = "".join(Path(f"/proc/{pid}/status").read_text() for pid in self.pids)
        return 1024 * max(map(int, re.findall(r"VmHWM:\s*(\d+) kB", statuses)), default=0)


class Daemon(NamedTuple):
    name: str
    programs: tuple[str, ...]  # Those that must be installed.
    open: Callable[[Scenario, Path], AbstractContextManager[Overlay]]  # Given a folder for logs.
