import random
from itertools import islice

import numpy as np
import pytest

from cidpd.daemon.wander import wander_steps_us
from cidpd.protocol.settings import Settings
from testbed.netns.capture import block_features, tell_apart


def steps_us(count, **settings):
    steps = wander_steps_us(Settings(**settings), random.Random(1).randbytes)
    return np.array([*islice(steps, count)])


def test_the_rate_stays_exact():
    phases_us = steps_us(100_000).cumsum()
    assert 900 < phases_us.std() < 1300
    assert abs(phases_us).max() < 10_000


@pytest.mark.parametrize(("tick_ms", "lead_share"), [(0.5, 0.9), (10, 0.2), (10, 0.9), (5000, 0.2)])
def test_no_tick_comes_before_the_last_send(tick_ms, lead_share):
    steps = steps_us(20_000, tick_ms=tick_ms, lead_share=lead_share, tick_wander=0.25)
    assert 0 < abs(steps).max() < min(1000 * tick_ms * (1 - lead_share), 2000)


@pytest.mark.parametrize(("tick_wander", "found"), [(0.06, False), (0, True)])
def test_it_buries_the_lateness_that_a_load_causes(tick_wander, found):
    rng = np.random.default_rng(1)
    busy = rng.permutation([True, False] * 30)
    late_us = rng.exponential(30, 6000) + 50 * np.repeat(busy, 100)
    times_s = ((10_000 + steps_us(6000, tick_wander=tick_wander)).cumsum() + late_us) / 1e6
    spans_s = [(block + 0.005, block + 1.005) for block in range(60)]
    verdict = tell_apart(block_features(times_s, spans_s, 0.01), list(busy), seed=1)
    assert (verdict.p < 0.01) == found
