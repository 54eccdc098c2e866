"""A node boots in 1970, or its clock steps back a day.

The core never sees the wall clock. The shell does, in the kernel's stamps and in its log.
"""

import socket
import struct
import sys
from types import SimpleNamespace

import pytest

from cidpd import clock
from testbed.sim.network import Network
from tests.protocol.stories import LINE, Talk, voice

DAY_US = 86_400 * 10**6
TODAY_US = 20_000 * DAY_US


def test_clocks_that_are_decades_apart_or_go_back_at_a_reboot_carry_a_call():
    network = Network.build(LINE)
    for name, uptime_us in [("a", TODAY_US), ("b", 0), ("d", DAY_US), ("d", 0)]:
        network.kill(name)
        network.start(name, uptime_us)
        network.run_for(0.5)
    talk = Talk(network, "a", voice("d")).run(1).finish(0.2)
    assert talk.on_time
    for (_, true_ms), received in zip(talk.heard, network.received["d"], strict=True):
        assert received.delivery.delay_us / 1000 == pytest.approx(true_ms, abs=0.2)


class Host:
    """A kernel with two clocks, and one socket that is read every 10 ms."""

    def __init__(self, monkeypatch, wall_us):
        self.now_us = 5_000_000
        self.wall_ahead_us = wall_us - self.now_us
        clocks = SimpleNamespace(
            monotonic_ns=lambda: self.now_us * 1000,
            time_ns=lambda: (self.now_us + self.wall_ahead_us) * 1000,
        )
        monkeypatch.setattr(clock, "time", clocks)
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
            self.arrivals = clock.ArrivalClock(sock)

    def error_us(self, step_us=0):
        """In the arrival time of a message. The wall clock steps while that waits to be read."""
        arrived_us = self.now_us + 3000
        seconds, micros = divmod(arrived_us + self.wall_ahead_us, 10**6)
        stamp = (
            socket.SOL_SOCKET,
            clock._SO_TIMESTAMPNS,
            struct.pack("@ll", seconds, micros * 1000),
        )
        self.wall_ahead_us += step_us
        self.now_us += 10_000
        self.arrivals.begin_read()
        dated_us = self.arrivals.arrival_us([stamp])
        self.arrivals.found_empty()
        return dated_us - arrived_us


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux stamps messages")
@pytest.mark.parametrize(
    ("wall_us", "step_us"),
    [
        pytest.param(0, TODAY_US, id="boots in 1970, then learns the date"),
        pytest.param(TODAY_US, -DAY_US, id="steps back a day"),
        pytest.param(TODAY_US, -TODAY_US, id="falls back to 1970"),
    ],
)
def test_a_step_misdates_only_what_is_waiting_and_by_less_than_a_tick(
    monkeypatch, wall_us, step_us
):
    host = Host(monkeypatch, wall_us)
    assert host.error_us() == 0
    assert 0 < abs(host.error_us(step_us)) < 10_000
    assert host.error_us() == 0
