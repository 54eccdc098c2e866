"""Old route messages and handshakes are replayed."""

from cidpd.protocol import wire
from cidpd.protocol.values import Flow
from cidpd.protocol.wire import Kind
from testbed.sim.network import Network
from tests.protocol.stories import (
    LINE,
    PAIR,
    RING,
    Talk,
    formed,
    link,
    recorded,
    rejects,
    route,
    shape,
    voice,
)


def test_a_replay_of_everything_ever_sent_changes_and_delivers_nothing():
    network = Network.build(PAIR)
    air = recorded(network)
    network.run_until(network.converged, cap_s=2)
    talk = Talk(network, "a", Flow("b", 1)).run(0.5).finish(0.2)
    frames = [sent.frame for sent in air if sent.sender == "a"]
    before, counted = shape(network, "b"), rejects(network, "b")
    for frame in frames:
        network.inject("b", "a", frame)
    network.run_for(0.5)
    assert rejects(network, "b") - counted == {"replayed": len(frames)}
    assert shape(network, "b") == before
    assert talk.numbers == list(range(25))


def test_a_restarted_node_makes_no_link_from_a_recording():
    network = Network.build(PAIR)
    air = recorded(network)
    network.run_until(network.converged, cap_s=2)
    frames = [sent.frame for sent in air if sent.sender == "a"]
    network.kill("a")
    network.kill("b")
    network.start("b")
    for frame in frames:
        network.inject("b", "a", frame)
        network.run_for(0.01)
    assert shape(network, "b") == ([("a", None, "greeting")], [], 0)


def test_a_recording_does_not_bring_back_a_link_that_is_cut():
    network = Network.build(RING)
    air = recorded(network)
    network.run_until(network.converged, cap_s=2)
    talk = Talk(network, "a", voice("b")).run(1)
    network.cut("a", "b")
    old = [sent for sent in air if {sent.sender, sent.toward} == {"a", "b"}]
    talk.run(0.5)
    before = shape(network, "a"), shape(network, "b")
    for sent in old:
        network.inject(sent.toward, sent.sender, sent.frame)
        talk.run(0.005, rate_pps=200)
        assert route(network, "a", "b").next_hops == ("d",)
    assert (shape(network, "a"), shape(network, "b")) == before
    assert min(rejects(network, name)["replayed"] for name in "ab") > 100
    assert talk.finish().on_time


def test_old_handshakes_do_not_keep_a_restarted_node_from_its_real_neighbour():
    network = Network.build(PAIR)
    air = recorded(network)
    for _ in range(6):
        network.run_until(network.converged, cap_s=2)
        network.kill("a")
        network.start("a")
    network.run_until(network.converged, cap_s=2)
    old = [sent.frame for sent in air if sent.sender == "a"]
    network.kill("b")
    network.start("b")
    started_us = network.now_us
    talk = Talk(network, "a", voice("b"))
    for _ in range(100):
        for frame in old[:3]:
            network.inject("b", "a", frame)
        old = old[3:] + old[:3]
        talk.run(0.02)
    assert talk.finish().resumed_s(started_us) <= 2
    assert network.node("b").counters.link_handshakes == 1


def test_a_route_message_that_was_overtaken_does_not_undo_a_withdrawal():
    network = formed(LINE)
    gone = network.credentials["d"].certificate.node_id
    offer = wire.encode(wire.Routes(((gone, 1000, 200, False),), ()))
    outbox = link(network, "b", "a").outbox
    overtaken = outbox._next_number
    outbox._next_number += 1
    network.kill("d")
    network.run_for(0.5)

    def reachable_after(number):
        newest, outbox._next_number = outbox._next_number, number
        outbox.push(Kind.ROUTES, offer)
        outbox._next_number = max(newest, number + 1)
        reached = set()
        for _ in range(5):
            network.run_for(0.01)
            reached |= {each.destination for each in network.node("a").status().routes}
        return "d" in reached

    assert not reachable_after(0)
    assert not reachable_after(overtaken)
    assert reachable_after(outbox._next_number)  # The control: as news, it is believed.


def test_a_member_that_repeats_an_old_announcement_breaks_no_session():
    network = formed(LINE, rekey_s=1)
    old = network.node("b")._directory.find("d").encoded
    network.kill("d")
    network.start("d")
    network.run_for(4)
    talk = Talk(network, "a", voice("d"))
    for _ in range(10):
        link(network, "b", "a").outbox.push(Kind.ANNOUNCEMENT, old)
        link(network, "c", "d").outbox.push(Kind.ANNOUNCEMENT, old)
        talk.run(0.2)
    assert talk.finish().on_time
    assert network.node("d").counters.identity_conflicts == 0
