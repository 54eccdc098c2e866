"""`cidpd ping`. It exits with 0 if any reply came, 1 if none did, and 2 if it could not ask."""

import os
import shlex
import signal
import sys
from contextlib import suppress
from typing import TYPE_CHECKING, Annotated

import typer

from cidpd.cli.connect import (
    ConfigOption,
    JsonOption,
    SocketOption,
    check_seconds,
    connect_with_config,
    plain,
    print_json,
)
from cidpd.errors import UserError

if TYPE_CHECKING:
    from cidpd.client import Client
    from cidpd.protocol.settings import Settings

NUMBER_BYTES = 8
LEAST_WAIT_S = 5.0
HOP_TICKS = 3  # On a shared channel: a wait for the tick, for the slot, and to be read.
SPARE_TICKS = 14  # For opening a session, and for lost frames.
PAYLOAD_SHARE = 0.5  # Of a frame, at the worst: headers and other flows take the rest.
MAX_AWAITED = 65_536  # The oldest unanswered request is given up.


def ping(
    name: Annotated[str, typer.Argument(metavar="NAME", help="A member's name.")],
    config: ConfigOption = None,
    socket: SocketOption = None,
    as_json: JsonOption = False,
    count: Annotated[
        int, typer.Option("--count", "-n", min=0, help="Requests to send; 0 means until Ctrl-C.")
    ] = 4,
    interval_s: Annotated[
        float, typer.Option("--interval", "-i", metavar="SECONDS", help="Between requests.")
    ] = 1.0,
    size_bytes: Annotated[
        int, typer.Option("--size", "-s", metavar="BYTES", help="Of each request.")
    ] = 56,
    timeout_s: Annotated[
        float | None,
        typer.Option(
            "--timeout",
            "-W",
            metavar="SECONDS",
            help="The wait for the last replies. By default 5, or longer with a slow tick.",
        ),
    ] = None,
) -> None:
    """Measure loss and round trips to a member's daemon."""
    from cidpd.appwire import MAX_ECHO_BYTES
    from cidpd.client import MAX_DESTINATION_BYTES

    try:
        check_seconds("--interval", interval_s, 0.01)
        if timeout_s is not None:
            check_seconds("--timeout", timeout_s, 0)
        if config is not None and str(config).isdigit() and not os.path.lexists(config):
            raise UserError(f"-c names the config; for {config} requests, give -n {config}")
        if not NUMBER_BYTES <= size_bytes <= MAX_ECHO_BYTES:
            raise UserError(f"--size takes bytes from {NUMBER_BYTES} to {MAX_ECHO_BYTES}")
        if not name.isprintable() or len(name.encode()) > MAX_DESTINATION_BYTES:
            raise UserError(f"no member can be named {name!r:.80}; see `cidpd routes`")
        client, loaded = connect_with_config(config, socket)
        with client:
            pinger = _Pinger(client, name, size_bytes, quiet=as_json)
            if timeout_s is None:
                settings = loaded.settings if loaded else None
                timeout_s = pinger.choose_wait_s(settings, count, interval_s)
            signal.signal(signal.SIGTERM, signal.default_int_handler)
            with suppress(KeyboardInterrupt):
                pinger.run(count, round(interval_s * 1e6), round(timeout_s * 1e6))
    except (UserError, TimeoutError) as error:
        print(f"cidpd: {plain(str(error))}", file=sys.stderr)
        raise typer.Exit(2) from None
    pinger.report()
    raise typer.Exit(0 if pinger.trips_ms else 1)


def reply_wait_s(
    settings: "Settings", hops: float, size_bytes: int, count: int, interval_s: float
) -> float:
    """How long the last of `count` replies may take, if the whole path has this node's tick."""
    tick_s = settings.tick_ms / 1e3
    packet_ticks = size_bytes / (settings.tick_bytes * PAYLOAD_SHARE)
    queued_ticks = count * max(0, packet_ticks - interval_s / tick_s)
    ticks = SPARE_TICKS + 2 * hops * (HOP_TICKS + packet_ticks) + queued_ticks
    return max(LEAST_WAIT_S, min(ticks * tick_s, 2 * settings.bulk_lifetime_us / 1e6))


class _Pinger:
    def __init__(self, client: "Client", name: str, size_bytes: int, quiet: bool) -> None:
        self.trips_ms: list[float] = []
        self._client = client
        self._name = name
        self._filler = os.urandom(size_bytes - NUMBER_BYTES)
        self._quiet = quiet
        self._sent = 0
        self._awaited: dict[int, int] = {}  # Birth times, by number.
        self._refusals: dict[str, int] = {}

    def choose_wait_s(self, settings: "Settings | None", count: int, interval_s: float) -> float:
        if settings is None:
            return LEAST_WAIT_S
        hops = max(1, (self._route_costs() or {}).get(self._name, 1))
        size_bytes = NUMBER_BYTES + len(self._filler)
        wait_s = reply_wait_s(settings, hops, size_bytes, count, interval_s)
        if count and wait_s > LEAST_WAIT_S:
            tick = f"{settings.tick_ms:g} ms"
            self._say(f"With a tick of {tick}, replies may take up to {wait_s:.0f} s.")
        return wait_s

    def run(self, count: int, interval_us: int, timeout_us: int) -> None:
        from cidpd.client import ECHO_PORT, Flow

        flow = Flow(self._name, ECHO_PORT)
        while True:
            payload = (self._sent + 1).to_bytes(NUMBER_BYTES) + self._filler
            born_us = self._client.send(flow, payload, timeout_s=max(timeout_us / 1e6, 1))
            self._sent += 1
            self._awaited[self._sent] = born_us
            self._awaited.pop(self._sent - MAX_AWAITED, None)
            if self._sent == count:
                self._listen(born_us + timeout_us, last=True)
                return
            self._listen(born_us + interval_us, last=False)

    def report(self) -> None:
        trips_ms, sent = self.trips_ms, self._sent
        loss = 1 - len(trips_ms) / sent if sent else 0.0
        spread_ms = {}
        if trips_ms:
            mean_ms = round(sum(trips_ms) / len(trips_ms), 3)
            spread_ms = {"min": min(trips_ms), "mean": mean_ms, "max": max(trips_ms)}
        if self._quiet:
            totals = {"name": self._name, "sent": sent, "received": len(trips_ms), "loss": loss}
            print_json(totals | {"round_trip_ms": spread_ms or None, "refused": self._refusals})
            return
        self._say(f"{self._name}: {sent} sent, {len(trips_ms)} received, {loss:.1%} loss")
        if spread_ms:
            figures = "/".join(f"{value_ms:.1f}" for value_ms in spread_ms.values())
            self._say(f"round trip min/mean/max {figures} ms")

    def _listen(self, until_us: int, last: bool) -> None:
        from cidpd.client import Drop, Packet, Refusal
        from cidpd.clock import now_us

        while (self._awaited or not last) and (left_us := until_us - now_us()) > 0:
            match event := self._client.receive(left_us / 1e6):
                case Refusal(reason=Drop.UNKNOWN_DESTINATION):
                    raise UserError(self._unknown())
                case Refusal(reason=reason):
                    self._awaited = {n: t for n, t in self._awaited.items() if t != event.born_us}
                    self._refusals[reason] = self._refusals.get(reason, 0) + 1
                    hint = "; see `cidpd peers`" if reason is Drop.NO_ROUTE else ""
                    self._say(f"not sent: {reason.replace('_', ' ')}{hint}")
                case Packet(payload=payload) if payload[NUMBER_BYTES:] == self._filler:
                    number = int.from_bytes(payload[:NUMBER_BYTES])
                    if (born_us := self._awaited.pop(number, None)) is not None:
                        self.trips_ms.append(trip_ms := (event.received_at_us - born_us) / 1e3)
                        origin = f"{len(payload)} bytes from {event.source}"
                        self._say(f"{origin}: seq={number} time={trip_ms:.1f} ms")

    def _route_costs(self) -> dict[str, float] | None:
        """By member. None unless this user is an operator: no other may list the members."""
        from cidpd.client import DaemonError

        try:
            return {route.destination: route.cost for route in self._client.status().routes}
        except DaemonError:
            return None

    def _unknown(self) -> str:
        from difflib import get_close_matches

        costs = self._route_costs()
        folded = {name.casefold(): name for name in (self._client.name, *(costs or ()))}
        if near := get_close_matches(self._name.casefold(), folded, n=1):
            remedy = f"did you mean {shlex.quote(folded[near[0]])}?"
        elif costs == {}:
            remedy = "it has no route to anyone yet: see `cidpd peers`"
        else:
            remedy = "see `cidpd routes`"
        return f"this node knows no member named {shlex.quote(self._name)}; {remedy}"

    def _say(self, line: str) -> None:
        if not self._quiet:
            print(plain(line), flush=True)
