import errno
import os
import re
from concurrent.futures import ThreadPoolExecutor

import pytest

from cidpd.errors import UserError
from cidpd.pki.authority import Authority, init
from cidpd.pki.files import load_credentials

NODE_FILES = ["node.key", "node.cert", "authority.pub", "network.key"]


def load(folder):
    return load_credentials(*(folder / name for name in NODE_FILES))


def snapshot(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.fixture
def authority(tmp_path):
    authority = init(tmp_path / "ca")
    authority.enroll("alice", tmp_path / "alice")
    return authority


def test_enrolled_nodes_form_one_network(authority, tmp_path):
    name = 'Bob\'s "radio" #2 é'
    certificate = Authority.open(tmp_path / "ca").enroll(name, tmp_path / "nodes" / "bob")
    alice, bob = load(tmp_path / "alice"), load(tmp_path / "nodes" / "bob")
    assert bob.certificate == certificate
    assert (certificate.name, certificate.serial) == (name, 2)
    assert (alice.authority_key, alice.network_key) == (authority.public_key, bob.network_key)
    assert alice.key != bob.key


def test_two_members_cannot_differ_only_in_how_an_accent_is_encoded(authority, tmp_path):
    authority.enroll("Zo\u00eb", tmp_path / "composed")
    with pytest.raises(UserError, match="reads the same as the member"):
        authority.enroll("Zoe\u0308", tmp_path / "decomposed")
    assert authority.enroll("Zoe", tmp_path / "plain").serial == 3


def test_secrets_are_private_under_any_umask(tmp_path):
    umask = os.umask(0)
    try:
        init(tmp_path / "ca").enroll("a", tmp_path / "a")
    finally:
        os.umask(umask)
    assert [path.stat().st_mode & 0o777 for path in tmp_path.rglob("*.key")] == [0o600] * 4
    assert sorted(path.name for path in (tmp_path / "a").iterdir()) == sorted(NODE_FILES)


@pytest.mark.parametrize(
    ("name", "out", "cause"),
    [
        ("alice", "new", "already enrolled"),
        ("bob", "alice", "never overwritten"),
        ("bob", "ca", "never overwritten"),
        ("bob", "alice/node.key", "cannot write here"),
        ("bob", "alice/node.key/new", "cannot write here"),
        ("b\nob", "new", "control characters"),
    ],
)
def test_a_refused_enrolment_changes_nothing(authority, tmp_path, name, out, cause):
    before = snapshot(tmp_path)
    with pytest.raises(UserError, match=cause):
        authority.enroll(name, tmp_path / out)
    assert snapshot(tmp_path) == before


def test_an_authority_is_never_overwritten(authority, tmp_path):
    before = snapshot(tmp_path)
    with pytest.raises(UserError, match="never overwritten"):
        init(tmp_path / "ca")
    assert snapshot(tmp_path) == before


def test_a_key_is_not_enrolled_twice(authority, tmp_path, monkeypatch):
    key = load(tmp_path / "alice").key
    monkeypatch.setattr("cidpd.pki.authority.NodeKey.generate", lambda random: key)
    with pytest.raises(UserError, match="already enrolled as 'alice'"):
        authority.enroll("bob", tmp_path / "bob")


def test_a_disk_that_fills_halfway_leaves_nothing(authority, tmp_path, monkeypatch):
    before, link = snapshot(tmp_path), os.link

    def link_until_full(source, target):
        if target.name == "network.key":
            raise OSError(errno.ENOSPC, "No space left on device")
        link(source, target)

    monkeypatch.setattr(os, "link", link_until_full)
    with pytest.raises(UserError, match="No space left"):
        authority.enroll("bob", tmp_path / "nodes" / "bob")
    assert snapshot(tmp_path) == before


def test_a_file_system_without_hard_links_will_do(authority, tmp_path, monkeypatch):
    def refuse(source, target):
        raise OSError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(os, "link", refuse)
    assert authority.enroll("bob", tmp_path / "bob") == load(tmp_path / "bob").certificate


def test_enrolments_at_once_get_serials_of_their_own(authority, tmp_path):
    with ThreadPoolExecutor(4) as pool:
        issued = pool.map(lambda name: authority.enroll(name, tmp_path / name), "bcdefghi")
    assert sorted(certificate.serial for certificate in issued) == list(range(2, 10))


def test_a_folder_without_its_own_authority_key_is_refused(authority, tmp_path):
    with pytest.raises(UserError, match="cidpd ca init"):
        Authority.open(tmp_path / "alice")
    init(tmp_path / "other")
    (tmp_path / "other" / "authority.key").replace(tmp_path / "ca" / "authority.key")
    with pytest.raises(UserError, match="does not match"):
        Authority.open(tmp_path / "ca")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_key_files_survive_an_editor(authority, tmp_path, encoding):
    before = load(tmp_path / "alice")
    for path in tmp_path.glob("*/*"):
        path.write_text(path.read_text(), encoding, newline="\r\n")
    assert load(tmp_path / "alice") == before
    assert Authority.open(tmp_path / "ca").enroll("bob", tmp_path / "bob").serial == 2


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("node.key", "not the key that"),
        ("node.cert", "not signed by this authority"),
        ("authority.pub", "not signed by this authority"),
        ("network.key", "from another network"),
    ],
)
def test_a_file_of_another_network_is_named(authority, tmp_path, name, cause):
    init(tmp_path / "other").enroll("alice", tmp_path / "stranger")
    (tmp_path / "stranger" / name).replace(tmp_path / "alice" / name)
    with pytest.raises(UserError, match=cause) as refusal:
        load(tmp_path / "alice")
    assert name in str(refusal.value)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("version = 1", "version = 2\nnovelty = 1", "reads version 1, not 2"),
        ("cidp node key", "cidp certificate", "should hold a cidp node key, but holds a cidp cert"),
        ('signing_secret = "', 'signing_secret = "00', "signing_secret: damaged"),
        ('signing_secret = "', 'signing_secret = "x', "signing_secret: damaged"),
    ],
)
def test_a_damaged_key_is_explained_and_not_quoted(authority, tmp_path, old, new, cause):
    path = tmp_path / "alice" / "node.key"
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(UserError, match=cause) as refusal:
        load(tmp_path / "alice")
    assert not re.search("[0-9a-f]{32}", str(refusal.value))


@pytest.mark.parametrize("name", NODE_FILES)
def test_a_file_cut_anywhere_is_refused(authority, tmp_path, name):
    path = tmp_path / "alice" / name
    whole = path.read_bytes().rstrip()
    for at in range(0, len(whole), 3):
        path.write_bytes(whole[:at])
        with pytest.raises(UserError, match=name):
            load(tmp_path / "alice")
