"""Runs a scenario slower than real time, on a host that could not keep up with it.

The daemons get longer ticks, links and bounds, and do the same work in each tick. Results are
given in the scenario's time, so they are those of a host that many times faster.
"""

import math
import os
from dataclasses import replace

from msgspec import structs

from cidpd.errors import UserError
from cidpd.protocol.settings import MAX_TICK_MS
from cidpd.protocol.values import MAX_BOUND_MS
from testbed.scenario import Scenario

# One radio daemon's tick and its share of the hub's work on a slow core, with room for stalls.
RADIO_TICK_CPU_MS = 6.0


def usual_slowdown(scenario: Scenario) -> int:
    """Late frames only delay a wired network, but they miss their slots and break a radio one."""
    if scenario.radio is None:
        return 1
    cores = len(scenario.nodes) * RADIO_TICK_CPU_MS / scenario.settings.tick_ms
    return math.ceil(cores / len(os.sched_getaffinity(0)))


def slowed(scenario: Scenario, factor: int) -> Scenario:
    """What the daemons are told. Its flows' rates and its motion stay in the scenario's time."""
    node, radio = scenario.settings, scenario.radio
    bounds_ms = [max(flow.deadline_ms, flow.jitter_ms) for flow in scenario.flows]
    if node.tick_ms * factor > MAX_TICK_MS or max(bounds_ms, default=0) * factor > MAX_BOUND_MS:
        raise UserError(f"--slowdown: {factor} makes the tick or a deadline too long; use less")
    return replace(
        scenario,
        settings=structs.replace(
            node, tick_ms=node.tick_ms * factor, jitter_resync_ms=node.jitter_resync_ms * factor
        ),
        radio=radio and structs.replace(radio, bit_rate_mbps=radio.bit_rate_mbps / factor),
        links={
            pair: structs.replace(
                link, delay_ms=link.delay_ms * factor, jitter_ms=link.jitter_ms * factor
            )
            for pair, link in scenario.links.items()
        },
        flows=tuple(
            replace(flow, deadline_ms=flow.deadline_ms * factor, jitter_ms=flow.jitter_ms * factor)
            for flow in scenario.flows
        ),
        events=tuple(structs.replace(event, at_s=event.at_s * factor) for event in scenario.events),
    )
