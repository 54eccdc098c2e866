"""Sleeping until an exact time of `CLOCK_MONOTONIC`.

Trio's own sleep rounds up to epoll's millisecond, which is half of the default lead. On Linux a
timerfd avoids that. Deadlines are absolute, so the time spent before a sleep cannot move its end.
"""

import ctypes
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Protocol

import trio

from cidpd.clock import now_us

_ABSOLUTE = 1  # TFD_TIMER_ABSTIME
_PR_SET_TIMERSLACK = 29
_Itimerspec = ctypes.c_long * 4  # An interval, which stays zero, then the time.


class Timer(Protocol):
    def now_us(self) -> int: ...

    async def wait_until(self, at_us: int) -> None:
        """Lets other tasks run, even if the time has passed."""

    def block_until(self, at_us: int) -> None:
        """Lets no other task run."""


class Urgency:
    """Real-time priority for one sleep and the send after it.

    Otherwise the wake-up waits for whatever else runs, and that is more when traffic flows. All
    other work keeps the usual priority, so no flood can starve the host.
    """

    def __init__(self) -> None:
        """Raises `OSError` if the host forbids it."""
        self._usual = policy, priority = os.sched_getscheduler(0), os.sched_getparam(0)
        above = os.sched_param(min(priority.sched_priority + 1, 99))
        fifo = os.SCHED_FIFO | policy & os.SCHED_RESET_ON_FORK
        self.begin = partial(os.sched_setscheduler, 0, fifo, above)
        self.begin()
        self.end()

    def end(self) -> None:
        """This also restores the kernel's timer slack, which can make other sleeps 50 µs late."""
        os.sched_setscheduler(0, *self._usual)


class PortableTimer:
    now_us = staticmethod(now_us)

    async def wait_until(self, at_us: int) -> None:
        await trio.sleep(max(0, at_us - now_us()) / 1e6)

    def block_until(self, at_us: int) -> None:
        left_ns = at_us * 1000 - time.monotonic_ns()
        if left_ns > 0:
            time.sleep(left_ns / 1e9)


class _LinuxTimer(PortableTimer):
    def __init__(self, libc: ctypes.CDLL, descriptor: int) -> None:
        self._libc = libc
        self._descriptor = descriptor
        self._alarm = _Itimerspec()

    async def wait_until(self, at_us: int) -> None:
        # Zero would disarm the timer. Arming it clears the last expiry, so it is never read.
        self._alarm[2], self._alarm[3] = divmod(max(at_us, 1) * 1000, 1_000_000_000)
        if self._libc.timerfd_settime(self._descriptor, _ABSOLUTE, self._alarm, None) != 0:
            raise OSError(ctypes.get_errno(), "cannot set the tick's timer")
        await trio.lowlevel.wait_readable(self._descriptor)


@contextmanager
def open_timer() -> Iterator[Timer]:
    if sys.platform == "linux":
        libc = ctypes.CDLL(None, use_errno=True)
        descriptor = libc.timerfd_create(time.CLOCK_MONOTONIC, os.O_CLOEXEC | os.O_NONBLOCK)
        if descriptor >= 0:
            # By default the kernel may end a sleep 50 µs late, to share a wake-up with other work.
            libc.prctl(_PR_SET_TIMERSLACK, ctypes.c_ulong(1), 0, 0, 0)
            try:
                yield _LinuxTimer(libc, descriptor)
            finally:
                os.close(descriptor)
            return
    yield PortableTimer()
