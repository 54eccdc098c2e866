"""The situations that reach the shell, on two real daemons. Nothing here depends on their speed."""

import os
import signal
import time
from contextlib import ExitStack

from typer.testing import CliRunner

from cidpd.cli.main import app
from cidpd.client import Flow
from tests.daemon.test_run_command import PATIENCE_S, Daemon, wait_for

# Python imports this at start-up. The kernel's stamps keep the real date, which is harsher still.
IN_1970 = "import time\ntime.time, time.time_ns = lambda: 86400.0, lambda: 86400 * 10**9\n"
PATIENT_CALL = {"traffic_class": "realtime", "deadline_ms": 60_000, "jitter_ms": 60_000}


def ca(*arguments):
    result = CliRunner().invoke(app, ["ca", *map(str, arguments)])
    assert result.exit_code == 0, result.output


def enroll(folder, name, *options):
    ca("enroll", folder / "ca", name, "--out", folder / name, "--listen", "127.0.0.1:0", *options)
    return folder / name / "cidpd.toml"


def exchange(one, other, payload):
    for sender, receiver in ((one, other), (other, one)):
        wait_for(lambda client=sender.client: client.status().routes)
        sender.client.send(Flow(receiver.client.name, 70, **PATIENT_CALL), payload)
        assert receiver.client.receive(PATIENCE_S).payload == payload


def test_a_daemon_in_1970_joins_and_after_a_stop_makes_up_no_frames(tmp_path):
    ca("init", tmp_path / "ca")
    (tmp_path / "sitecustomize.py").write_text(IN_1970)
    path = os.pathsep.join(filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")]))
    with ExitStack() as stack:
        alice = Daemon(stack, enroll(tmp_path, "alice"))
        config = enroll(tmp_path, "bob", "--peer", f"127.0.0.1:{alice.port('udp ')}")
        bob = Daemon(stack, config, {**os.environ, "PYTHONPATH": path})
        assert "1970-01-0" in bob.log and "1970-01-0" not in alice.log
        for daemon in (alice, bob):
            daemon.client.bind(70)
        exchange(alice, bob, b"before")

        before = bob.client.status()
        bob.process.send_signal(signal.SIGSTOP)
        os.waitpid(bob.process.pid, os.WUNTRACED)
        time.sleep(0.5)
        wait_for(lambda: not alice.client.status().routes)
        bob.process.send_signal(signal.SIGCONT)
        exchange(alice, bob, b"after")

        after = bob.client.status()
        ticks = (after.now_us - before.now_us) / 10_000
        sent, skipped = (
            after.counters[key] - before.counters[key] for key in ("frames_sent", "ticks_skipped")
        )
        assert skipped >= 45 and 0 < sent <= ticks - 45
