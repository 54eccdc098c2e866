"""Run as a script in a node: one end of a stream of UDP probes. Either end stops by itself.

`probe.py receive ADDRESS SECONDS` prints `dscp,sent_s,arrived_s` for each probe.
`probe.py send ADDRESS SECONDS INTERVAL_S BYTES DSCP...` prints each error of a send.
Times are on the monotonic clock, which all namespaces share.
"""

import socket
import struct
import sys
import time
from contextlib import suppress

PORT = 5300
_PROBE = struct.Struct("!Bd")


def send(address: str, limit_s: float, interval_s: float, size: int, dscps: list[int]) -> None:
    sockets = {dscp: socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) for dscp in dscps}
    for dscp, sock in sockets.items():
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_TCLASS, dscp << 2)
    start_s = time.monotonic()
    while (elapsed_s := time.monotonic() - start_s) < limit_s:
        time.sleep(interval_s - elapsed_s % interval_s)
        for dscp, sock in sockets.items():
            try:
                sock.sendto(_PROBE.pack(dscp, time.monotonic()).ljust(size), (address, PORT))
            except OSError as error:  # Such as no route, while a daemon has none.
                print(f"{time.monotonic():.6f} {error.strerror}", flush=True)


def receive(address: str, limit_s: float) -> None:
    end_s = time.monotonic() + limit_s
    with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as sock, suppress(TimeoutError):
        sock.bind((address, PORT))
        while (left_s := end_s - time.monotonic()) > 0:
            sock.settimeout(left_s)
            dscp, sent_s = _PROBE.unpack_from(sock.recv(_PROBE.size))
            print(f"{dscp},{sent_s:.6f},{time.monotonic():.6f}", flush=True)


if __name__ == "__main__":
    role, address, limit_s, *rest = sys.argv[1:]
    if role == "send":
        send(address, float(limit_s), float(rest[0]), int(rest[1]), list(map(int, rest[2:])))
    else:
        receive(address, float(limit_s))
