"""The shell's clock, and kernel receive timestamps read against it.

Every time is in microseconds of `CLOCK_MONOTONIC`. The kernel stamps messages with the wall clock,
so a stamp is clamped to the span in which its message must have arrived: a step of the wall clock
can move it by no more than the time between two reads.
"""

import socket
import struct
import sys
import time

_SO_TIMESTAMPNS = 35  # Linux; the socket module does not name it.
_TIMESPEC = struct.Struct("@ll")
_STEADY_READ_NS = 20_000

Ancillary = list[tuple[int, int, bytes]]
STAMP_BYTES = socket.CMSG_SPACE(_TIMESPEC.size)


def now_us() -> int:
    return time.monotonic_ns() // 1000


class ArrivalClock:
    """Tells when the messages of one socket arrived. Without kernel stamps, the answer is now."""

    def __init__(self, sock: socket.socket) -> None:
        if sys.platform == "linux":
            sock.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        self._wall_ahead_ns = 0
        self._earliest_us = self._latest_us = self._read_began_us = now_us()

    def begin_read(self) -> None:
        """Call before reading a batch of messages."""
        # Being preempted between the two clocks would shift every stamp by the length of the pause.
        for _ in (1, 2, 3):
            before_ns = time.monotonic_ns()
            self._wall_ahead_ns = time.time_ns() - before_ns
            if time.monotonic_ns() - before_ns < _STEADY_READ_NS:
                break
        self._latest_us = self._read_began_us = before_ns // 1000

    def found_empty(self) -> None:
        """Call when the socket ran dry: whatever comes next arrived after this read began."""
        if self._earliest_us < self._read_began_us:
            self._earliest_us = self._read_began_us

    def arrival_us(self, ancillary: Ancillary) -> int:
        for level, kind, data in ancillary:
            if kind == _SO_TIMESTAMPNS and level == socket.SOL_SOCKET:
                return self.date_us(*_TIMESPEC.unpack(data))
        self._earliest_us = max(self._earliest_us, now_us())
        return self._earliest_us

    def date_us(self, seconds: int, nanoseconds: int) -> int:
        """When the next message arrived, from its stamp."""
        stamp_us = (seconds * 1_000_000_000 + nanoseconds - self._wall_ahead_ns) // 1000
        if stamp_us > self._latest_us:
            self._latest_us = now_us()
            stamp_us = min(stamp_us, self._latest_us)
        if stamp_us > self._earliest_us:
            self._earliest_us = stamp_us
        return self._earliest_us
