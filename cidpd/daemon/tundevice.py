"""Makes the TUN interface, with ioctls.

The interface is always a new one, and the kernel removes it with its addresses and routes when the
file closes, however the daemon ends.
"""

import errno
import fcntl
import os
import socket
import struct
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from io import FileIO, RawIOBase
from ipaddress import IPv4Interface
from pathlib import Path

from cidpd.carriage import Tun
from cidpd.crypto.identity import Certificate
from cidpd.daemon.offload import OffloadingDevice
from cidpd.errors import UserError

DEVICE = Path("/dev/net/tun")
PREFIX_BITS = 64

# These processors spell an ioctl's direction with another bit.
_WRITES = 0x80000000 if os.uname().machine.startswith(("mips", "ppc", "sparc")) else 0x40000000
_TUNSETIFF, _TUNSETOFFLOAD = _WRITES | 0x454CA, _WRITES | 0x454D0
_SIOCGIFFLAGS, _SIOCSIFFLAGS, _SIOCSIFADDR = 0x8913, 0x8914, 0x8916
_SIOCSIFNETMASK, _SIOCSIFMTU = 0x891C, 0x8922
_IFF_UP, _IFF_TUN, _IFF_NO_PI, _IFF_TUN_EXCL = 0x1, 0x1, 0x1000, 0x8000
_IFF_VNET_HDR = 0x4000
_CHECKSUMS_AND_TCP_RUNS = 0x7  # TUN_F_CSUM, TUN_F_TSO4 and TUN_F_TSO6.
_IFREQ = struct.Struct("16s24s")

_NO_PRIVILEGE = (
    "run as root or with CAP_NET_ADMIN (in Docker: --cap-add NET_ADMIN --device /dev/net/tun), "
    "or set tun.enabled = false and use a [[forward]]"
)
_NO_DEVICE = "load it with `modprobe tun` (in Docker: --device /dev/net/tun)"
_REMEDIES = {
    errno.EPERM: _NO_PRIVILEGE,
    errno.EACCES: f"give {DEVICE} its usual mode, 0666, and {_NO_PRIVILEGE}",
    errno.ENOENT: f"{DEVICE} is missing; {_NO_DEVICE}",
    errno.ENODEV: f"the kernel has no TUN driver; {_NO_DEVICE}",
    errno.EBUSY: "an interface has that name already; choose another with tun.name",
}
_NO_IPV6 = "turn IPv6 on with `sysctl net.ipv6.conf.default.disable_ipv6=0`"


@contextmanager
def open_tun(
    options: Tun, certificate: Certificate, config_path: Path, offload: bool = False
) -> Iterator[RawIOBase]:
    """The interface's file, which never blocks. Raises `UserError`."""

    @contextmanager
    def step(what: str, remedy: str | None = None) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            remedy = remedy or _REMEDIES.get(error.errno or 0, "or set tun.enabled = false")
            raise UserError(
                f"{config_path}: tun: cannot {what} {options.name}: {error.strerror}; {remedy}"
            ) from None

    def request(target: FileIO | socket.socket, code: int, value: bytes = b"") -> bytes:
        return fcntl.ioctl(target, code, _IFREQ.pack(options.name.encode(), value))[16:]

    with ExitStack() as stack:
        with step("create"):
            device = stack.enter_context(FileIO(os.open(DEVICE, os.O_RDWR | os.O_NONBLOCK), "r+"))
            kind = _IFF_TUN | _IFF_NO_PI | _IFF_TUN_EXCL | (_IFF_VNET_HDR if offload else 0)
            request(device, _TUNSETIFF, struct.pack("H", kind))
        if offload:
            with step("set up offload on", "set tun.offload = false"):
                fcntl.ioctl(device, _TUNSETOFFLOAD, _CHECKSUMS_AND_TCP_RUNS)
        with step("set up"), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as control:
            request(control, _SIOCSIFMTU, struct.pack("i", options.mtu))
            if certificate.ipv4:
                ipv4 = IPv4Interface(certificate.ipv4)
                for code, address in ((_SIOCSIFADDR, ipv4.ip), (_SIOCSIFNETMASK, ipv4.netmask)):
                    request(control, code, struct.pack("H2x4s", socket.AF_INET, address.packed))
            (flags,) = struct.unpack_from("H", request(control, _SIOCGIFFLAGS))
            request(control, _SIOCSIFFLAGS, struct.pack("H", flags | _IFF_UP))
        with (
            step("give an IPv6 address to", _NO_IPV6),
            socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as control,
        ):
            index = socket.if_nametoindex(options.name)
            in6_ifreq = struct.pack("16sIi", certificate.address.packed, PREFIX_BITS, index)
            fcntl.ioctl(control, _SIOCSIFADDR, in6_ifreq)
        yield OffloadingDevice(device) if offload else device
