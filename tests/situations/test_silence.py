"""The first packet after an hour of silence, and the last packet of a burst, are on time."""

import pytest

from cidpd.protocol.values import Flow
from testbed.scenario import LinkModel
from tests.protocol.stories import LINE, RING, Talk, formed, voice

WRAP_S = 2**32 / 1e6  # Ages travel as 32 bits of microseconds.


def test_the_first_packet_after_more_than_an_hour_is_on_time():
    # A long tick makes the hour cheap. It is still 7,000 ticks, more than any timer counts.
    network = formed(LINE[:2], tick_ms=600, drift_ppm=90)
    call = Talk(network, "a", voice("c", deadline_ms=9000, jitter_ms=1800)).run(12, rate_pps=1)
    bulk = Talk(network, "a", Flow("c", 1)).run(3, rate_pps=1).finish(10)
    network.run_for(WRAP_S)
    assert network.node("b").counters.link_handshakes > 60
    assert network.node("c").counters.session_handshakes == 1
    call.say()
    bulk.say()
    network.run_for(9)
    assert call.on_time and bulk.lost == 0
    assert bulk.heard[-1][1] < 3 * 600
    assert network.node("c").counters.session_handshakes == 2
    # The clocks have drifted a good part of a second apart, and the age is still right.
    last = [each.delivery for each in network.received["c"] if each.delivery.port == 5][-1]
    assert last.delay_us / 1000 == pytest.approx(call.heard[-1][1], abs=1)


@pytest.mark.parametrize("cover", ["constant", "off"])
def test_a_lone_packet_is_on_time_after_any_number_of_epochs(cover):
    talk = Talk(formed(LINE[:2], rekey_s=1, cover=cover), "a", voice("c"))
    for silence_s in (0.5, 1, 1.5, 2, 3, 4, 0.2):
        talk.say()
        talk.finish(silence_s)
    assert talk.on_time


@pytest.mark.parametrize(("resync_ms", "lost"), [(100, 0), (0, 1)])
def test_the_first_packet_arrives_though_the_path_grew_during_the_silence(resync_ms, lost):
    far = dict.fromkeys([("c", "d"), ("d", "c")], LinkModel(delay_ms=200))
    network = formed(
        RING, overrides=far, tick_ms=100, second_path=False, jitter_resync_ms=resync_ms
    )
    talk = Talk(network, "a", voice("b", deadline_ms=1500, jitter_ms=30))
    talk.run(10, rate_pps=5).finish(2)
    network.cut("a", "b")
    network.run_for(60)
    talk.say()
    assert talk.finish(2).lost == lost
    assert network.node("b").counters.jitter_resyncs == 1 - lost


@pytest.mark.parametrize("cover", ["constant", "off"])
def test_the_last_packet_of_a_burst_needs_no_other_to_push_it_out(cover):
    talk = Talk(formed(LINE, cover=cover), "a", voice("d"))
    for size in (1, 2, 5, 10, 1):
        for _ in range(size):
            talk.say()
        assert talk.finish(0.15).on_time


@pytest.mark.parametrize("heals", [True, False])
@pytest.mark.parametrize("flow", [voice("b"), Flow("b", 1)], ids=["realtime", "bulk"])
def test_the_last_packet_is_sent_again_if_its_frame_is_lost(flow, heals):
    network = formed(LINE[:1])
    talk = Talk(network, "a", flow).run(0.2)
    network.cut("a", "b", one_way=True)
    talk.run(0.02)
    if heals:
        network.heal("a", "b", one_way=True)
    assert talk.finish(0.13).lost == (0 if heals else 1)
