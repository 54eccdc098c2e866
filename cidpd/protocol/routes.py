"""A loop-free distance vector, with the feasibility rule of Babel (RFC 8966, section 3.5.1).

For each destination a node keeps the least metric that it has had under the current sequence
number. A neighbour is downhill if it offers a newer number, or a metric below that floor. Downhill
steps cannot form a loop, so any of them may be used. Updates are sent reliably, on change only.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

from msgspec import Struct

from cidpd.protocol.counters import Counters, Reject
from cidpd.protocol.limits import MAX_NODES
from cidpd.protocol.link import Link
from cidpd.protocol.quality import HOP_COST
from cidpd.protocol.wire import UNREACHABLE, Routes

MAX_EXTRA_COST = 5 * HOP_COST // 2  # A way longer than the best by more is not worth using.
RENEW_COST = HOP_COST // 2  # This far above its floor, a route asks for a new sequence number.
RETRY_TICKS = 30
GRACE_TICKS = 100  # Packets wait this long for a lost route to come back.
FORGET_TICKS = 6000
ENTRIES_PER_MESSAGE = 48


class Offer(NamedTuple):
    seqno: int
    metric: int
    via_us: bool  # The neighbour's only way downhill is through us.
    message: int  # Messages may overtake each other. The higher number is the later news.


class Hop(Struct):
    link: Link
    extra_cost: int  # Over the best way.
    downhill: bool


@dataclass(slots=True)
class Route:
    lost_us: int
    offers: dict[Link, Offer] = field(default_factory=dict)
    seqno: int | None = None
    floor: int = UNREACHABLE
    metric: int = UNREACHABLE
    hops: list[Hop] = field(default_factory=list)  # Downhill first, and then the cheapest first.
    sole: Link | None = None
    asked: tuple[int, int] | None = None  # The last sequence number requested, and when.


@dataclass(slots=True)
class _Unsent:
    offers: dict[int, None]
    wants: dict[int, int] = field(default_factory=dict)
    taken: int = 0  # How many offers of this neighbour we hold.


def _newer(seqno: int, than: int | None) -> bool:
    return than is None or 0 < (seqno - than) % 2**32 < 2**31


class RouteTable:
    def __init__(self, own_id: int, tick_us: int, counters: Counters) -> None:
        self.routes: dict[int, Route] = {}
        self.has_news = False  # Set with each change. The caller clears it once all is sent.
        self._own_id = own_id
        self._tick_us = tick_us
        self._counters = counters
        self._seqno = 0
        self._links: dict[Link, _Unsent] = {}
        self.stale: dict[int, None] = {}
        self._needy: dict[int, Route] = {}

    def hops(self, destination: int) -> list[Hop]:
        route = self.routes.get(destination)
        return route.hops if route else []

    def may_reach(self, destination: int, now_us: int) -> bool:
        route = self.routes.get(destination)
        if route is None or route.seqno is None:
            return False
        return route.metric < UNREACHABLE or now_us - route.lost_us < GRACE_TICKS * self._tick_us

    def add_link(self, link: Link) -> None:
        known = (node for node, route in self.routes.items() if route.metric < UNREACHABLE)
        self.has_news = True
        self._links[link] = _Unsent(dict.fromkeys([self._own_id, *known]))

    def remove_link(self, link: Link) -> None:
        del self._links[link]
        for destination, route in self.routes.items():
            if route.offers.pop(link, None):
                self.stale[destination] = None

    def link_changed(self, link: Link) -> None:
        self.stale.update((node, None) for node, r in self.routes.items() if link in r.offers)

    def read(self, link: Link, number: int, message: Routes, now_us: int) -> None:
        unsent = self._links[link]
        for destination, seqno, metric, via_us in message.offers:
            if destination == self._own_id:
                continue
            route = self.routes.get(destination)
            known = route.offers.get(link) if route else None
            if known is None:
                if unsent.taken >= MAX_NODES:
                    self._counters.rejects[Reject.LIMIT] += 1
                    continue
                unsent.taken += 1
            elif known.message > number:
                continue
            if route is None:
                route = self.routes[destination] = Route(now_us)
            route.offers[link] = Offer(seqno, metric, via_us, number)
            self.stale[destination] = None
        for destination, seqno in message.wants:
            if destination == self._own_id:
                # Taking the number as asked also brings a restarted node up to date.
                # Half way round neither number is the newer, and only this end can give way.
                if 0 < (seqno - self._seqno) % 2**32 <= 2**31 + 1:
                    self._seqno = seqno
                    self._tell_all(destination)
            elif (route := self.routes.get(destination)) and _newer(seqno, route.seqno):
                self._ask(destination, route, seqno, now_us, link)

    def update(self, now_us: int) -> None:
        """Bring every route up to date with what has been read."""
        for destination in self.stale:
            self._select(destination, self.routes[destination], now_us)
        self.stale.clear()
        for destination, route in self._needy.items():
            self._ask(destination, route, ((route.seqno or 0) + 1) % 2**32, now_us, None)

    def forget_lost(self, now_us: int) -> None:
        before_us = now_us - FORGET_TICKS * self._tick_us
        for destination, route in list(self.routes.items()):
            if route.metric == UNREACHABLE and route.lost_us < before_us:
                # An offer over a link that is down stays: it will not be sent again.
                if all(offer.metric == UNREACHABLE for offer in route.offers.values()):
                    for link in self.routes.pop(destination).offers:
                        self._links[link].taken -= 1

    def next_message(self, link: Link) -> Routes | None:
        unsent = self._links[link]
        if not (unsent.offers or unsent.wants):
            return None
        offers = []
        for destination in list(unsent.offers)[:ENTRIES_PER_MESSAGE]:
            del unsent.offers[destination]
            if destination == self._own_id:
                offers.append((destination, self._seqno, 0, False))
            elif route := self.routes.get(destination):
                offers.append((destination, route.seqno or 0, route.metric, route.sole is link))
            else:
                offers.append((destination, 0, UNREACHABLE, False))
        wanted = list(unsent.wants)[:ENTRIES_PER_MESSAGE]
        return Routes(tuple(offers), tuple((node, unsent.wants.pop(node)) for node in wanted))

    def _select(self, destination: int, route: Route, now_us: int) -> None:
        def feasible(offer: Offer) -> bool:
            if offer.seqno == route.seqno:
                return offer.metric < route.floor
            return _newer(offer.seqno, route.seqno)

        ways = [
            (metric, link, offer)
            for link, offer in route.offers.items()
            if link.quality.state != "down"
            and (metric := offer.metric + link.quality.cost) < UNREACHABLE
        ]
        # Ties go by identity, not by order of arrival, so that a flow keeps its path.
        ways.sort(key=lambda way: (way[0], way[1].peer.node_id ^ destination))
        before = (route.seqno, route.metric)
        best = next((way for way in ways if feasible(way[2])), None)
        if best:
            route.metric, _, offer = best
            same = offer.seqno == route.seqno
            route.floor = min(route.floor, route.metric) if same else route.metric
            route.seqno = offer.seqno
        elif route.metric < UNREACHABLE:
            route.metric, route.lost_us = UNREACHABLE, now_us

        least = ways[0][0] if ways and not best else route.metric
        hops = [
            Hop(link, max(0, metric - least), feasible(offer))
            for metric, link, offer in ways
            if metric - least <= MAX_EXTRA_COST and (feasible(offer) or not offer.via_us)
        ]
        route.hops = sorted(hops, key=lambda hop: not hop.downhill)

        downhill = [hop.link for hop in hops if hop.downhill]
        sole = downhill[0] if len(downhill) == 1 else None
        if (route.seqno, route.metric) != before:
            self._tell_all(destination)
        elif sole is not route.sole:
            for changed in (sole, route.sole):
                if changed in self._links:
                    self._links[changed].offers[destination] = None
                    self.has_news = True
        route.sole = sole

        if ways and route.metric > route.floor + RENEW_COST:
            self._needy[destination] = route
        else:
            self._needy.pop(destination, None)

    def _tell_all(self, destination: int) -> None:
        self.has_news = True
        for unsent in self._links.values():
            unsent.offers[destination] = None

    def _ask(
        self, destination: int, route: Route, seqno: int, now_us: int, asker: Link | None
    ) -> None:
        """Pass a request for a new sequence number towards the destination."""
        if route.asked and not _newer(seqno, route.asked[0]):
            if now_us - route.asked[1] < RETRY_TICKS * self._tick_us:
                return
        usable = [
            link
            for link, offer in route.offers.items()
            if link is not asker and offer.metric < UNREACHABLE and link.quality.state != "down"
        ]
        downhill = [hop.link for hop in route.hops if hop.downhill and hop.link in usable]
        healthy = [link for link in downhill if link.quality.state == "up"]
        for link in healthy[:1] or usable:
            self._links[link].wants[destination] = seqno
            route.asked = (seqno, now_us)
            self.has_news = True
