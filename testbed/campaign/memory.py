"""Weighs all that a node can reach, against a budget that does not grow with time or traffic."""

import gc
import sys
from types import FunctionType, ModuleType

from cidpd.protocol.limits import MAX_PARTIAL_BYTES
from testbed.campaign.nonces import WatchedCipher
from testbed.campaign.plan import Plan
from testbed.campaign.verdict import Verdict
from testbed.sim import Network

BASE_BYTES = 96_000
LINK_BYTES = 48_000
PARTIAL_PACKETS = 16  # A link keeps the remains of packets that were given up half sent.
MEMBER_BYTES = 12_000
PACKET_BYTES = 1000  # What Python spends on a waiting packet beyond its payload.
QUEUE_FACTOR = 6  # The same for queues, which report bytes: a small packet costs this many times.

_NOT_OWNED = (type, ModuleType, WatchedCipher)


def weigh(root: object) -> int:
    seen: set[int] = set()
    size_bytes = 0
    found = [root]
    while found:
        owners = []
        for each in found:
            if id(each) not in seen and not isinstance(each, _NOT_OWNED):
                seen.add(id(each))
                size_bytes += sys.getsizeof(each)
                # A function owns its closure, but not its module's globals.
                owners.append(each.__closure__ if isinstance(each, FunctionType) else each)
        found = gc.get_referents(*owners)
    return size_bytes


def check_memory(network: Network, plan: Plan, verdict: Verdict) -> None:
    largest_bytes = max(traffic.largest_bytes for traffic in plan.traffic)
    link_bytes = LINK_BYTES + min(PARTIAL_PACKETS * largest_bytes, MAX_PARTIAL_BYTES)
    for name in network.running:
        node = network.node(name)
        status = node.status()
        budget_bytes = (
            BASE_BYTES
            + link_bytes * len(status.peers)
            + MEMBER_BYTES * len(network.names)
            + QUEUE_FACTOR * sum(status.queued_bytes.values())
            + (PACKET_BYTES + largest_bytes) * status.held_packets
        )
        size_bytes = weigh(node)
        verdict.peak("largest node, kB", size_bytes / 1000)
        verdict.peak("fullest memory budget, %", 100 * size_bytes / budget_bytes)
        if size_bytes > budget_bytes:
            what = f"at {network.now_us} us, {name} holds {size_bytes} bytes, over {budget_bytes}"
            verdict.fail("memory", what)
