"""The two envelopes that go on the air. Without the key, every byte of both looks random.

    link frame:  masked counter (8) | ciphertext | tag (16)     under the link's own key
    greeting:    salt (16)          | ciphertext | tag (16)     under the network key

- Opening keeps no state and never raises: what is not authentic gives None.
- The caller never uses a counter twice under one link key, nor a salt twice in one network.
"""

import struct

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import ciphers
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from cidpd.crypto.identity import CryptoError
from cidpd.crypto.noise import TAG_BYTES, Cipher, derive, nonce

COUNTER_BYTES = 8
LINK_OVERHEAD_BYTES = COUNTER_BYTES + TAG_BYTES
MAX_COUNTER = 2**48

_pack_counter, _read_counter = struct.Struct(">Q").pack, struct.Struct(">Q").unpack_from
_TAG, _SEALED = slice(-TAG_BYTES, None), slice(COUNTER_BYTES, None)

SALT_BYTES = 16
GREETING_OVERHEAD_BYTES = SALT_BYTES + TAG_BYTES


class LinkSealer:
    """One direction of a link.

    A counter in the clear would tie a link's frames together, so it is masked as in QUIC's header
    protection (RFC 9001, section 5.4), with the tag as the sample. As the counter is the nonce,
    the tag covers it.
    """

    __slots__ = ("_decrypt", "_encrypt", "_mask")

    def __init__(self, key: bytes) -> None:
        aead = ChaCha20Poly1305(derive(key, b"cidp link payload"))
        self._encrypt, self._decrypt = aead.encrypt, aead.decrypt
        block_cipher = ciphers.algorithms.AES(derive(key, b"cidp link counter mask"))
        # ECB carries nothing from block to block, so one encryptor serves all frames provided
        # that it is only ever fed whole blocks.
        self._mask = ciphers.Cipher(block_cipher, ciphers.modes.ECB()).encryptor().update

    def seal(self, counter: int, plaintext: bytes) -> bytes:
        if counter // MAX_COUNTER:
            raise ValueError(f"the frame counter {counter} is out of range")
        sealed = self._encrypt(nonce(counter), plaintext, None)
        return _pack_counter(counter ^ _read_counter(self._mask(sealed[_TAG]))[0]) + sealed

    def open(self, frame: bytes) -> tuple[int, bytes] | None:
        """The counter and plaintext of an authentic frame, which may still be a replay."""
        if len(frame) < LINK_OVERHEAD_BYTES:
            return None
        counter = _read_counter(frame)[0] ^ _read_counter(self._mask(frame[_TAG]))[0]
        if counter >= MAX_COUNTER:  # all but 1 in 65,536 frames under another key stop here
            return None
        try:
            return counter, self._decrypt(nonce(counter), frame[_SEALED], None)
        except InvalidTag:
            return None


def seal_greeting(network_key: bytes, salt: bytes, plaintext: bytes) -> bytes:
    """Seal a discovery or handshake frame. `salt` must be fresh random bytes."""
    if len(salt) != SALT_BYTES:
        raise ValueError(f"a salt is {SALT_BYTES} bytes, not {len(salt)}")
    return salt + _greeting_cipher(network_key, salt).seal(0, plaintext)


def open_greeting(network_key: bytes, frame: bytes) -> tuple[bytes, bytes] | None:
    """The salt and plaintext of an authentic greeting, which may still be a replay."""
    if len(frame) < GREETING_OVERHEAD_BYTES:
        return None
    salt = frame[:SALT_BYTES]
    try:
        return salt, _greeting_cipher(network_key, salt).open(0, frame[SALT_BYTES:])
    except CryptoError:
        return None


def _greeting_cipher(network_key: bytes, salt: bytes) -> Cipher:
    # Members share the key but no counter, and a 96-bit random nonce could collide in a
    # network's lifetime. A key for each frame avoids both.
    return Cipher(derive(network_key, b"cidp greeting" + salt))
