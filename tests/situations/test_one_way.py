"""A hears B, but B does not hear A, and a detour exists."""

import pytest

from testbed.sim.network import Network
from tests.protocol.stories import PAIR, RING, Talk, both_classes, formed, route, voice

EITHER_WAY = pytest.mark.parametrize("ends", ["ab", "ba"])


def states(network):
    """Of the link between a and b, as each end shows it."""
    return {
        peer.state
        for name, other in ("ab", "ba")
        for peer in network.node(name).status().peers
        if peer.direction == other
    }


@EITHER_WAY
@both_classes("b")
def test_a_flow_loses_nothing_when_its_link_turns_one_way_or_when_it_heals(ends, flow):
    network = formed(RING, link_timeout_s=1)
    talk = Talk(network, "a", flow).run(1)
    network.cut(*ends, one_way=True)
    talk.run(0.2)
    for _ in range(7):  # Past the link's timeout, and the greetings that follow it.
        talk.run(0.2)
        assert route(network, "a", "b").next_hops == ("d",)
        assert route(network, "b", "a").next_hops == ("c",)
        assert states(network) <= {"down", "greeting"}
    network.heal(*ends, one_way=True)
    talk.run(1).finish(0.2)
    assert route(network, "a", "b").next_hops[0] == "b"
    assert talk.lost == 0 and talk.in_order
    assert flow.traffic_class == "bulk" or talk.on_time


@EITHER_WAY
def test_a_link_that_was_always_one_way_never_carries_a_route(ends):
    network = Network.build(RING)
    network.cut(*ends, one_way=True)
    network.run_until(network.converged, cap_s=2)
    network.run_for(0.5)
    for source, destination in ("ab", "ba"):
        assert Talk(network, source, voice(destination)).run(0.5).finish(0.2).on_time
        assert route(network, source, destination).cost == 3
    assert states(network) == {"greeting"}


@EITHER_WAY
def test_without_a_detour_the_sender_is_told_that_there_is_no_route(ends):
    network = formed(PAIR)
    network.cut(*ends, one_way=True)
    network.run_for(1.5)
    assert Talk(network, "a", voice("b")).run(0.2).finish(0.2).heard == []
    assert network.drops() == {"no_route": 10}
