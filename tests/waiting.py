"""Waiting for another thread or process, with room for a busy host."""

import time

PATIENCE_S = 90


def wait_for(condition, poll_s=0.02):
    deadline_s = time.monotonic() + PATIENCE_S
    while not (value := condition()):
        assert time.monotonic() < deadline_s
        time.sleep(poll_s)
    return value
