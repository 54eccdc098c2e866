"""Edits that keep most of an input valid, so that the damage gets past a parser's first check.

An edit is three numbers: which kind, where, and what to put there. Any numbers will do.
"""

import re

import msgpack

NUMBERS = [0, 1, 2, 3, 64, 100, 127, 255, 2**16, 2**31 - 1, 2**32 - 1, 2**60, 2**62, 2**64 - 1]
NUMBERS += [-1, -(2**60), -(2**62)]
VALUES = [*NUMBERS, None, True, False, 0.1, float("nan"), "", "é", [], {}]
VALUES += [fill * size for size in (1, 3, 8, 32, 48, 72, 128) for fill in (b"\0", b"\xff")]
PACKED = [*map(msgpack.packb, VALUES), b"\xc4\x00", b"\xa1\xff", b"\x91" * 2000 + b"\x00"]
WORDS = [str(number).encode() for number in NUMBERS]
WORDS += b"0.5 1e-320 1e-9 1e12 1e308 1e999 -1e308 nan inf -inf NaN Infinity true null".split()
WORDS += b'[] {} [[]] [1,1] [0,0] "" "." "~/" "a" "n0" "\\u0000" "\\ud800" "\\n" 1979-05-27'.split()
WORDS += [b"", b"9" * 400, b"9" * 5000, b"[" * 2000, b'"' + b"a" * 300 + b'"', "²".encode()]

_WORD = re.compile(rb'"[^"\n]*"|[\w.+-]+')


def mutate(data, edits):
    for kind, where, what in edits:
        data = _EDITS[kind % len(_EDITS)](data, where, what)
    return data


def random_edit(rng):
    return [rng.getrandbits(24) for _ in range(3)]


def _set_byte(data, where, what):
    at = where % (len(data) + 1)
    return data[:at] + bytes([what % 256]) + data[at + 1 :]


def _cut(data, where, what):
    at = where % (len(data) + 1)
    return data[:at] + (data[at + what % 16 :] if what % 16 else b"")


def _move_line(data, where, what):
    """Puts one line in the place of another, which makes one missing and one doubled."""
    lines = data.split(b"\n")
    if len(lines) == 1:
        return _set_value(data, where, what)
    lines[where % len(lines)] = lines[what % len(lines)]
    return b"\n".join(lines)


def _set_value(data, where, what):
    """Replaces a field of msgpack, or a word of text, with an awkward one or with another field."""
    if spans := _fields(data):
        choices = PACKED
    else:
        spans, choices = [word.span() for word in _WORD.finditer(data)] or [(0, 0)], WORDS
    start, end = spans[where % len(spans)]
    pick, odds = divmod(what, 8)
    new = choices[pick % len(choices)] if odds < 7 else data[slice(*spans[pick % len(spans)])]
    return data[:start] + new + data[end:]


def _fields(data):
    """Where each item of a msgpack array lies, at any depth. Empty for anything else."""
    unpacker, spans = msgpack.Unpacker(), []
    unpacker.feed(data)

    def walk():
        for _ in range(unpacker.read_array_header()):
            start = unpacker.tell()
            if data[start] >> 4 == 9:
                walk()
            else:
                unpacker.skip()
            spans.append((start, unpacker.tell()))

    try:
        walk()
    except (ValueError, IndexError, RecursionError, msgpack.UnpackException):
        return []
    return spans


_EDITS = (_set_value, _set_value, _set_value, _set_byte, _cut, _move_line)
