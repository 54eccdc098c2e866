"""One member floods, or opens 100,000 flows. Calls from a relay's other neighbours stay on time."""

from collections import Counter

import pytest
from msgspec import structs

from cidpd.protocol.limits import FEEDER_QUEUE_FACTOR, MAX_FLOWS
from cidpd.protocol.values import Flow
from tests.protocol.stories import Talk, formed, link, voice

STAR = [("a", "hub"), ("rogue", "hub"), ("hub", "d")]
FORK = [("a", "hub"), ("rogue", "hub"), ("hub", "c"), ("c", "d")]


def unleashed(links, frames_per_tick=4, **settings):
    """`rogue` sends more frames than the rest, and ignores the hub's pleas to slow down."""
    network = formed(links, **settings)
    network.kill("rogue")
    network.settings["rogue"] = structs.replace(
        network.settings["rogue"], frames_per_tick=frames_per_tick, realtime_share=1.0
    )
    network.start("rogue")
    network.run_for(1)
    uplink = link(network, "rogue", "hub")
    deaf = property(lambda self: {}, lambda self, backlogs: None)
    uplink.__class__ = type("DeafLink", (type(uplink),), {"peer_backlogs": deaf, "__slots__": ()})
    return network


def greedy(traffic_class, stream=0):
    return Flow("d", 99, traffic_class, 10_000, 10_000, priority=8, stream=stream)


def flooded(network, source, traffic_class, size_bytes, duration_s=3):
    """A call from `source`, during which the rogue offers four links' worth."""
    call = Talk(network, source, voice("d")).run(0.5)
    owed_bytes = 0
    for _ in range(50 * duration_s):
        owed_bytes += 9600
        while owed_bytes > 0:
            network.send("rogue", greedy(traffic_class), bytes(size_bytes))
            owed_bytes -= size_bytes + 100
        call.run(0.02)
    return call.finish(0.2)


@pytest.mark.parametrize("links", [STAR, FORK], ids=["last relay", "a relay beyond"])
@pytest.mark.parametrize("size_bytes", [1000, 60_000])
@pytest.mark.parametrize("traffic_class", ["realtime", "bulk"])
def test_a_member_that_ignores_every_limit_spares_other_feeders(links, traffic_class, size_bytes):
    network = unleashed(links)
    call = flooded(network, "a", traffic_class, size_bytes)
    assert (call.lost, call.mistimed) == (0, 0)
    hub = network.node("hub")
    assert hub.counters.drops["policed" if traffic_class == "realtime" else "queue_full"] > 0
    assert sum(hub.status().queued_bytes.values()) <= FEEDER_QUEUE_FACTOR * 64 * 1200


def test_the_flood_does_ruin_a_call_that_shares_its_way_to_the_relay():
    assert flooded(unleashed(STAR), "rogue", "realtime", 1000, duration_s=1).lost > 10


def test_a_hundred_thousand_flows_fill_no_table_beyond_its_limit():
    network = unleashed(STAR)
    call = Talk(network, "a", voice("d"))
    for step in range(250):
        for stream in range(400 * step, 400 * step + 400):
            network.send("rogue", greedy("realtime" if stream % 2 else "bulk", stream), b"x")
        call.run(0.02)
    assert call.finish(0.2).on_time
    assert len(network.node("rogue").flows()) == MAX_FLOWS
    kept = Counter((flow.peer, flow.traffic_class) for flow in network.node("d").flows())
    assert kept["a", "realtime"] == 1
    assert max(kept.values()) == MAX_FLOWS
    assert network.node("rogue").counters.drops["queue_full"] > 0
