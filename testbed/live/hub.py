"""The process that runs the radio hub, so that the channel's work delays no application.

It reads its scenario and then time 0 from standard input. When that closes it prints its tally and
ends, so it cannot outlive the testbed. Each node has a socket of its own, in its private folder.
"""

import json
import os
import pickle
import selectors
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from cidpd.clock import now_us
from cidpd.errors import UserError
from testbed.live.process import cpu_s_of, last_words, tethered
from testbed.live.site import Home
from testbed.radio.hub import Hub
from testbed.radio.pipe import Pipe
from testbed.scenario import Scenario

STEPS_PER_TICK = 4
MAX_STEP_S = 0.05
STOP_GRACE_S = 10.0
_MAIN = (sys.executable, "-P", "-c", "from testbed.live.hub import main; main()")


class HubProcess:
    def __init__(self, child: "subprocess.Popen[bytes]", log: Path) -> None:
        self._child, self._log = child, log

    def tell(self, message: object) -> None:
        assert self._child.stdin is not None
        with suppress(BrokenPipeError):  # `check_alive` has the reason.
            self._child.stdin.write(pickle.dumps(message))
            self._child.stdin.flush()

    def await_ready(self) -> None:
        assert self._child.stdout is not None
        if not self._child.stdout.readline():
            raise self._failure()

    def check_alive(self) -> None:
        if self._child.poll() is not None:
            raise self._failure()

    def cpu_s(self) -> float:
        return cpu_s_of(self._child.pid)

    def finish(self) -> dict[str, int]:
        """Ends the hub, and returns the fates of the frames."""
        try:
            tally: dict[str, int] = json.loads(self._child.communicate(timeout=STOP_GRACE_S)[0])
        except (subprocess.TimeoutExpired, ValueError):
            raise self._failure() from None
        return tally

    def _failure(self) -> UserError:
        return UserError(f"the radio hub failed: {last_words(self._log)} (see {self._log})")


@contextmanager
def open_hub(
    scenario: Scenario, homes: Sequence[Home], log: Path, slowdown: int
) -> Iterator[HubProcess]:
    with log.open("wb") as errors:
        child = subprocess.Popen(
            tethered(_MAIN),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=errors,
            process_group=0,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        )
    with child:
        try:
            hub = HubProcess(child, log)
            hub.tell((scenario, [home.hub_socket for home in homes], slowdown))
            hub.await_ready()
            yield hub
        finally:
            child.kill()


def main() -> None:
    orders = sys.stdin.buffer
    scenario, paths, slowdown = pickle.load(orders)
    hub = Hub(scenario, slowdown)
    step_s = min(scenario.settings.tick_ms * slowdown / 1000 / STEPS_PER_TICK, MAX_STEP_S)
    with ExitStack() as stack:
        selector = stack.enter_context(selectors.DefaultSelector())
        selector.register(orders, selectors.EVENT_READ)
        for node, path in enumerate(paths):
            listener = stack.enter_context(socket.socket(socket.AF_UNIX))
            listener.bind(str(path))
            listener.listen()
            selector.register(listener, selectors.EVENT_READ, (node, listener))
        print("ready", flush=True)
        with suppress(EOFError):
            while True:
                began_us = now_us()
                for key, _ in selector.select(0):
                    if key.data is None:
                        hub.zero_us = pickle.load(orders)
                    else:
                        node, listener = key.data
                        hub.pipes[node] = Pipe(listener.accept()[0])
                hub.step(began_us)
                time.sleep(max(0, step_s - (now_us() - began_us) / 1e6))
    print(json.dumps(hub.air.tally))
