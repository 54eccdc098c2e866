"""A node is killed and restarted mid-flow, while the others hold its old sessions."""

import math

import pytest

from cidpd.protocol.values import Flow
from tests.protocol.stories import DIAMOND, LINE, Talk, both_classes, formed, route, voice

ROLES = pytest.mark.parametrize("victim", "abc", ids=["source", "relay", "destination"])


def restart(talk, victim, down_s=0):
    talk.network.kill(victim)
    talk.run(down_s)
    talk.network.start(victim)
    return talk.network.now_us


def assert_recovers(talk, started_us):
    assert talk.run(2).finish(0.2).resumed_s(started_us) <= 2
    assert talk.in_order
    assert not any(counters.identity_conflicts for counters in talk.network.counters())


@ROLES
@both_classes("c")
@pytest.mark.parametrize("down_s", [0, 1.5])
def test_traffic_is_back_within_two_seconds(victim, flow, down_s):
    talk = Talk(formed(LINE[:2], rekey_s=1), "a", flow).run(1)
    assert_recovers(talk, restart(talk, victim, down_s))


@ROLES
@pytest.mark.parametrize("alive_s", [0.04, 0.2])
def test_a_second_restart_in_the_middle_of_the_first_is_no_worse(victim, alive_s):
    talk = Talk(formed(LINE[:2], loss=0.02, rekey_s=1), "a", voice("c")).run(0.5)
    restart(talk, victim)
    talk.run(alive_s)
    assert_recovers(talk, restart(talk, victim))


def test_bulk_that_died_with_a_relay_does_not_hold_up_what_follows():
    network = formed(LINE[:2])
    talk = Talk(network, "a", Flow("c", 1)).run(0.2)
    network.cut("b", "c")
    talk.run(0.04)
    network.heal("b", "c")
    assert_recovers(talk, restart(talk, "b", down_s=3))
    assert talk.lost > 0


@pytest.mark.parametrize("cover", ["constant", "adaptive", "off"])
def test_a_relay_is_found_again_under_any_cover_even_if_it_lists_nobody(cover):
    talk = Talk(formed(LINE[:2], cover=cover), "a", voice("c")).run(0.5)
    started_us = restart(talk, "b")
    talk.network.node("b").set_directions([], [])
    assert_recovers(talk, started_us)


@pytest.mark.parametrize(("second_path", "losses"), [(True, [0]), (False, range(1, 11))])
def test_copies_hide_the_restart_of_a_relay_that_has_a_way_round_it(second_path, losses):
    network = formed(DIAMOND, second_path=second_path)
    talk = Talk(network, "a", voice("d")).run(2)
    restart(talk, route(network, "a", "d").next_hops[0], down_s=0.2)
    assert talk.run(1).finish(0.2).lost in losses


def test_a_relay_that_stays_down_is_seen_as_no_recovery():
    network = formed(LINE)
    talk = Talk(network, "a", Flow("d", 1)).run(0.2)
    network.kill("b")
    killed_us = network.now_us
    assert talk.run(2).finish(0.2).resumed_s(killed_us) == math.inf
    assert network.drops()["no_route"] > 0
