"""A steady stream of probes across a network, in both classes at once, as its receiver saw it."""

import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple, TextIO

from testbed.netns import probe
from testbed.netns.programs import Reachable
from testbed.netns.wiring import stop

DSCPS = {"real-time": 46, "bulk": 0}
INTERVAL_S = 0.02
PROBE_BYTES = 160
STEADY_S = 2.0
STEADY_SHARE = 0.8  # Of the probes of one such span. A stalling host costs some.
_LIMIT_S = 600


class Arrival(NamedTuple):
    sent_s: float
    at_s: float


class Stream:
    def __init__(self, lines: TextIO) -> None:
        self.arrivals: dict[int, list[Arrival]] = {dscp: [] for dscp in DSCPS.values()}
        self._lines = lines
        self._partial = ""

    def await_steady(self, timeout_s: float) -> float | None:
        """Waits until both classes have flowed for `STEADY_S`, from now on. Returns when."""
        start_s = time.monotonic()
        while (now_s := time.monotonic()) < start_s + timeout_s:
            self._read()
            since_s = now_s - STEADY_S
            if since_s >= start_s and all(
                is_steady(arrivals, since_s) for arrivals in self.arrivals.values()
            ):
                return now_s
            time.sleep(0.2)
        return None

    def _read(self) -> None:
        *lines, self._partial = (self._partial + self._lines.read()).split("\n")
        for line in lines:
            dscp, sent_s, at_s = line.split(",")
            self.arrivals[int(dscp)].append(Arrival(float(sent_s), float(at_s)))


def is_steady(arrivals: Sequence[Arrival], since_s: float) -> bool:
    """Neither a backlog of older probes nor a second copy counts."""
    fresh = {each.sent_s for each in arrivals if each.sent_s >= since_s}
    return len(fresh) >= STEADY_SHARE * STEADY_S / INTERVAL_S


def longest_gap_s(arrivals: Sequence[Arrival], start_s: float, stop_s: float) -> float:
    """A gap that is open at `start_s` counts whole, and one still open at `stop_s` until then."""
    before_s = max((each.at_s for each in arrivals if each.at_s <= start_s), default=start_s)
    times_s = [before_s, *(each.at_s for each in arrivals if start_s < each.at_s < stop_s), stop_s]
    return max(later_s - earlier_s for earlier_s, later_s in pairwise(times_s))


@contextmanager
def probing(mesh: Reachable, source: str, target: str, out: Path) -> Iterator[Stream]:
    """Leaves arrivals.csv and send-errors.log in `out`."""
    script = (sys.executable, "-I", "-S", probe.__file__)
    common = (mesh.addresses[target], str(_LIMIT_S))
    shape = map(str, (INTERVAL_S, PROBE_BYTES, *DSCPS.values()))
    with (
        (out / "arrivals.csv").open("w") as arrivals,
        (out / "arrivals.csv").open() as lines,
        (out / "send-errors.log").open("w") as errors,
    ):
        receiver = mesh.wiring.spawn(target, *script, "receive", *common, stdout=arrivals)
        sender = mesh.wiring.spawn(source, *script, "send", *common, *shape, stdout=errors)
        try:
            yield Stream(lines)
        finally:
            stop(sender)
            stop(receiver)
