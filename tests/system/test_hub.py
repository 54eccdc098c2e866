"""A real daemon with as many peers as the largest public hubs, and the limits of its client."""

import json
import resource
import socket
from contextlib import ExitStack

import pytest

from cidpd.client import Flow
from cidpd.config import starter_config
from cidpd.pki import authority
from cidpd.pki.storage import NewFile
from cidpd.protocol.limits import MAX_FLOWS, MAX_PEERS
from cidpd.protocol.values import MAX_PAYLOAD_BYTES
from tests.daemon.test_run_command import PATIENCE_S, Daemon, cidpd, wait_for

USUAL_OPEN_FILES = 1024


def enrolled(ca, name, peers):
    text = starter_config("127.0.0.1:0", []).replace("peers = []", f"peers = {json.dumps(peers)}")
    out = ca.directory.with_name(name)
    ca.enroll(name, out, [NewFile("cidpd.toml", text.replace("tick_ms = 10", "tick_ms = 50"))])
    return out / "cidpd.toml"


def test_a_hub_with_700_peers_greets_them_all_and_links_with_the_last(tmp_path):
    ca = authority.init(tmp_path / "ca")
    with ExitStack() as stack:
        silent = [stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in range(699)]
        for sock in silent:
            sock.bind(("127.0.0.1", 0))
            sock.settimeout(PATIENCE_S)
        leaf = Daemon(stack, enrolled(ca, "leaf", []))
        ports = [*(sock.getsockname()[1] for sock in silent), leaf.port("udp ")]
        limits = resource.getrlimit(resource.RLIMIT_NOFILE)
        stack.callback(resource.setrlimit, resource.RLIMIT_NOFILE, limits)
        resource.setrlimit(resource.RLIMIT_NOFILE, (USUAL_OPEN_FILES, limits[1]))
        hub = Daemon(stack, enrolled(ca, "hub", [f"127.0.0.1:{port}" for port in ports]))

        assert {len(sock.recv(2000)) for sock in silent} == {1200}
        wait_for(lambda: hub.client.status().routes)
        assert len(hub.client.status().peers) == 700
        leaf.client.bind(70)
        hub.client.send(Flow("leaf", 70), b"hello")
        assert leaf.client.receive(PATIENCE_S).payload == b"hello"


def test_a_client_meets_the_limits_of_size_and_of_flows(tmp_path):
    with ExitStack() as stack:
        client = Daemon(stack, enrolled(authority.init(tmp_path / "ca"), "leaf", [])).client
        client.bind(70)
        with pytest.raises(ValueError, match="at most 65535 bytes, not 65536"):
            client.send(Flow("leaf", 70), bytes(MAX_PAYLOAD_BYTES + 1))
        client.send(Flow("leaf", 70), bytes(MAX_PAYLOAD_BYTES))
        assert len(client.receive(PATIENCE_S).payload) == MAX_PAYLOAD_BYTES

        for stream in range(MAX_FLOWS + 100):
            client.send(Flow("leaf", 71, stream=stream), b"x", PATIENCE_S)
        client.send(Flow("leaf", 70), b"a forgotten flow starts afresh", PATIENCE_S)
        assert client.receive(PATIENCE_S).payload == b"a forgotten flow starts afresh"
        listing = client.flows()
        assert len(listing.flows) + listing.omitted == 2 * MAX_FLOWS  # Sending, and receiving.


@pytest.mark.parametrize("command", ["check", "run"])
def test_one_peer_too_many_is_one_line(tmp_path, command):
    ca = authority.init(tmp_path / "ca")
    # All are this test's own port, so that a daemon that did start would reach nothing else.
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.bind(("127.0.0.1", 0))
        config = enrolled(ca, "hub", [f"127.0.0.1:{sock.getsockname()[1]}"] * (MAX_PEERS + 1))
        done = cidpd(command, "--config", config)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert "phy.peers: 1025 are more than the limit of 1024" in done.stderr
