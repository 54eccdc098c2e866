"""One life of one daemon, from its start to its end. No process outlives the testbed."""

import os
import re
import signal
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

import psutil

from cidpd.errors import UserError
from testbed.live.site import Home

_TETHER = Path(__file__).with_name("tether.py")
# What `cidpd run` becomes, without trusting PATH to find this installation's.
_CIDPD = ("-P", "-m", "cidpd")


def tethered(command: Sequence[str]) -> list[str]:
    """`command`, which begins with a full path, made to die with the thread that starts it."""
    return [sys.executable, "-I", "-S", str(_TETHER), str(os.getpid()), *command]


def last_words(log: Path) -> str:
    lines = log.read_text(encoding="utf-8", errors="replace").splitlines()
    # The traceback of an exception group ends in a ruled line.
    worded = [line.strip(" |") for line in lines if any(map(str.isalpha, line))]
    return worded[-1] if worded else "it logged nothing"


def cpu_s_of(pid: int) -> float:
    times = psutil.Process(pid).cpu_times()
    return times.user + times.system


def peak_rss_bytes_of(pid: int) -> int:
    # Not getrusage: a child inherits its figure from the larger process that started it.
    peak = re.search(rb"VmHWM:\s*(\d+) kB", Path(f"/proc/{pid}/status").read_bytes())
    return int(peak[1]) * 1024 if peak else 0


class Process:
    def __init__(self, home: Home, log: Path) -> None:
        self._name = home.name
        self._log = log
        command = [sys.executable, *_CIDPD, "run", "--config", str(home.config)]
        with log.open("ab") as output:
            # In a group of its own, Ctrl-C reaches only the testbed, which stops it in order.
            self._child = subprocess.Popen(
                tethered([*home.launcher, *command]),
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                process_group=0,
            )

    @property
    def pid(self) -> int:
        return self._child.pid

    def check_alive(self, grace_s: float = 0) -> None:
        """Raises `UserError` if the daemon has ended, or does so within `grace_s`."""
        try:
            status = self._child.wait(grace_s)
        except subprocess.TimeoutExpired:
            return
        how = f"exit status {status}" if status >= 0 else signal.strsignal(-status)
        raise self.failure(f"died ({how})")

    def failure(self, what: str) -> UserError:
        last = last_words(self._log)
        return UserError(f"the daemon of {self._name!r} {what}: {last} (see {self._log})")

    def cpu_s(self) -> float:
        return cpu_s_of(self.pid)

    def peak_rss_bytes(self) -> int:
        return peak_rss_bytes_of(self.pid)

    def ask_to_stop(self) -> None:
        self._child.terminate()

    def end(self, grace_s: float = 0) -> None:
        try:
            self._child.wait(grace_s)
        except subprocess.TimeoutExpired:
            self._child.kill()
            self._child.wait()
