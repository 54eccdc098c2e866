"""A process is stopped and continued: no burst, and quick recovery."""

from collections import defaultdict

import pytest

from cidpd.protocol.values import Flow
from tests.protocol.stories import LINE, PAIR, Talk, formed, recorded, voice

SHORT = LINE[:2]


def stop(talk, victim, duration_s):
    talk.network.pause(victim)
    talk.run(1).run(duration_s - 1, rate_pps=10)
    talk.network.resume(victim)
    return talk.network.now_us


def most_frames_in_a_tick(air, sender):
    """Towards one neighbour, in any 10 ms."""
    times_us = defaultdict(list)
    for sent in air:
        if sent.sender == sender:
            times_us[sent.toward].append(sent.at_us)
    return max(
        sum(0 <= other_us - at_us < 9990 for other_us in each)
        for each in times_us.values()
        for at_us in each[:20]
    )


@pytest.mark.parametrize(
    ("victim", "flow", "link_timeout_s"),
    [
        pytest.param("a", voice("c"), 30, id="source of a call"),
        pytest.param("a", Flow("c", 1), 60, id="source of bulk, keys kept"),
        pytest.param("b", voice("c"), 60, id="relay of a call, keys kept"),
        pytest.param("b", Flow("c", 1), 30, id="relay of bulk"),
        pytest.param("c", voice("c"), 30, id="destination of a call"),
    ],
)
def test_after_thirty_seconds_nothing_bursts_and_traffic_is_back(victim, flow, link_timeout_s):
    network = formed(SHORT, link_timeout_s=link_timeout_s)
    talk = Talk(network, "a", flow).run(0.5)
    resumed_us = stop(talk, victim, 30.2)
    air = recorded(network)
    assert talk.run(1).finish(0.2).resumed_s(resumed_us) <= 1
    assert talk.in_order
    assert flow.traffic_class == "bulk" or not talk.mistimed
    # The tick that it wakes in is late, so the next one is less than a tick behind it.
    assert most_frames_in_a_tick(air, victim) <= 2
    assert network.node(victim).counters.ticks_skipped == pytest.approx(3020, abs=2)
    assert any(counters.links_lost for counters in network.counters()) == (link_timeout_s == 30)


@pytest.mark.parametrize("victim", "abc", ids=["source", "relay", "destination"])
def test_a_call_is_back_after_a_stop_that_outlasts_every_key(victim):
    talk = Talk(formed(SHORT, rekey_s=1), "a", voice("c")).run(1)
    resumed_us = stop(talk, victim, 4.5)
    assert talk.run(1).finish(0.2).resumed_s(resumed_us) <= 1
    assert talk.in_order and not talk.mistimed


@pytest.mark.parametrize(("buffered", "heard"), [(256, 10), (4, 4)])
def test_packets_wait_for_a_stopped_source_as_far_as_its_buffer_goes(buffered, heard):
    network = formed(PAIR)
    network.pause("a")
    air = recorded(network)
    talk = Talk(network, "a", voice("b", deadline_ms=5000, jitter_ms=1000)).run(0.2)
    assert {sent.sender for sent in air} == {"b"}
    network.resume("a", buffered)
    assert talk.finish().numbers == list(range(heard))


def test_a_node_that_made_up_its_missed_ticks_would_be_seen_to_burst():
    network = formed(PAIR)
    air = recorded(network)
    network.run_for(0.1)
    assert most_frames_in_a_tick(air, "a") == 1
    assert most_frames_in_a_tick([sent._replace(at_us=0) for sent in air], "a") == 10
