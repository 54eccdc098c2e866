"""A silent cut of a link, the same for any daemon and on kernels without netem.

Each end drops what arrives, so the carrier stays up and no send fails. ARP and neighbour discovery
still pass: without them the kernel would soon tell senders that the neighbour is unreachable.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from testbed.netns.programs import output_of
from testbed.netns.wiring import Wiring


@contextmanager
def silent_cut(wiring: Wiring, a: str, b: str) -> Iterator[None]:
    """The way from `a` to `b` goes first, and the way back one run of nft(8) later."""
    ends = [(b, wiring.ends[b][a].interface), (a, wiring.ends[a][b].interface)]
    for node, interface in ends:
        chain = f"inet cut_{interface} arriving"
        rules = (
            f"add table inet cut_{interface}",
            f"add chain {chain} {{ type filter hook prerouting priority raw; }}",
            f"add rule {chain} icmpv6 type {{ nd-neighbor-solicit, nd-neighbor-advert }} accept",
            f"add rule {chain} iifname {interface} drop",
        )
        output_of(wiring, node, "nft", "; ".join(rules))
    try:
        yield
    finally:
        for node, interface in ends:
            output_of(wiring, node, "nft", f"delete table inet cut_{interface}")
