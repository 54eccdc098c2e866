"""Short-hand for tests that tell a story on a simulated network."""

import math
from collections import Counter
from itertools import pairwise

import pytest

from cidpd.protocol.settings import Settings
from cidpd.protocol.values import Flow
from testbed.scenario import LinkModel
from testbed.sim.network import Network

PAIR = [("a", "b")]
LINE = [("a", "b"), ("b", "c"), ("c", "d")]
RING = [*LINE, ("d", "a")]
DIAMOND = [("a", "b"), ("a", "c"), ("b", "d"), ("c", "d")]


def formed(links, *, loss=0.0, jitter_ms=0.0, seed=1, overrides=None, drift_ppm=20, **settings):
    model = LinkModel(loss=loss, delay_ms=1.0 + jitter_ms, jitter_ms=jitter_ms)
    network = Network.build(
        links, Settings(**settings), link=model, overrides=overrides, seed=seed, drift_ppm=drift_ppm
    )
    network.run_until(network.converged, cap_s=1000 * network.settings["a"].tick_ms / 1000)
    network.run_for(0.5)
    return network


def both_classes(to):
    """Runs a test once with a real-time `flow` and once with a bulk one."""
    return pytest.mark.parametrize("flow", [voice(to), Flow(to, 1)], ids=["realtime", "bulk"])


def voice(to, **terms):
    return Flow(to, 5, "realtime", **terms)


class Talk:
    """Numbered packets of one flow, measured on the simulator's true clock."""

    def __init__(self, network, source, flow, size_bytes=160):
        self.network, self.source, self.flow, self.size_bytes = network, source, flow, size_bytes
        self.sent_us = []

    def say(self):
        payload = len(self.sent_us).to_bytes(4).ljust(self.size_bytes, b".")
        self.sent_us.append(self.network.now_us)
        self.network.send(self.source, self.flow, payload)

    def run(self, duration_s, rate_pps=50):
        for _ in range(round(duration_s * rate_pps)):
            self.say()
            self.network.run_for(1 / rate_pps)
        return self

    def finish(self, drain_s=1.0):
        self.network.run_for(drain_s)
        return self

    @property
    def heard(self):
        """Each delivery as (number, delay in ms)."""
        return [
            (number := int.from_bytes(delivery.payload[:4]), (at_us - self.sent_us[number]) / 1000)
            for at_us, delivery in self.network.received[self.flow.destination]
            if (delivery.source.name, delivery.port) == (self.source, self.flow.port)
        ]

    @property
    def numbers(self):
        return [number for number, _ in self.heard]

    @property
    def lost(self):
        return len(self.sent_us) - len(self.heard)

    def resumed_s(self, since_us):
        """How long after `since_us` a packet arrived from which on none was lost."""
        delays_ms = dict(self.heard)
        first = len(self.sent_us)
        while first - 1 in delays_ms and self.sent_us[first - 1] >= since_us:
            first -= 1
        if first not in delays_ms:
            return math.inf
        return (self.sent_us[first] - since_us) / 1e6 + delays_ms[first] / 1000

    @property
    def in_order(self):
        return self.numbers == sorted(set(self.numbers))

    @property
    def mistimed(self):
        """Deliveries outside the flow's deadline or its jitter bound."""
        late = sum(delay_ms > self.flow.deadline_ms for _, delay_ms in self.heard)
        return late + sum(jitter_ms > self.flow.jitter_ms for jitter_ms in self.jitters_ms)

    @property
    def on_time(self):
        return bool(self.sent_us) and self.in_order and not (self.lost or self.mistimed)

    @property
    def jitters_ms(self):
        return [abs(b - a) for (_, a), (_, b) in pairwise(self.heard)]


def route(network, source, destination):
    return next(r for r in network.node(source).status().routes if r.destination == destination)


def recorded(network):
    air = []
    network.taps.append(air.append)
    return air


def link(network, name, neighbour):
    """The inside of a node's link, for a story in which that node misbehaves or has grown old."""
    return next(
        each for each in network.node(name)._neighbours.links if each.peer.name == neighbour
    )


def rejects(network, name):
    return Counter({str(k): v for k, v in network.node(name).counters.rejects.items()})


def shape(network, name):
    """What bad input must leave alone."""
    node = network.node(name)
    status = node.status()
    peers = [(peer.direction, peer.name, peer.state) for peer in status.peers]
    return peers, status.routes, node.counters.link_handshakes
