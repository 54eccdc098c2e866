"""A sliding window over counters, which accepts each at most once.

- Offer only the counters of authentic messages: a forged one would push the window away.
- Memory is `size` bits, whatever the counters are.
"""


class ReplayWindow:
    """Remembers which of the `size` counters that end at `highest` were seen."""

    __slots__ = ("_gaps", "_gaps_at", "_mask", "_size", "highest")

    def __init__(self, size: int) -> None:
        if size < 1:
            raise ValueError("a replay window holds at least one counter")
        self._size = size
        self._mask = (1 << size) - 1
        # Bit i: `_gaps_at - i` has not come. All above it have, so a counter in order moves no bit.
        self._gaps = 0
        self._gaps_at = self.highest = -1

    def accept(self, counter: int) -> bool:
        """Record a fresh counter. False if it was seen, or is too old to tell."""
        ahead = counter - self.highest
        if ahead == 1:
            self.highest = counter
            return True
        if ahead > 0:
            gaps = self._gaps << min(counter - self._gaps_at, self._size)
            self._gaps = (gaps | (1 << min(ahead, self._size)) - 2) & self._mask
            self._gaps_at = self.highest = counter
            return True
        if counter >= self._gaps_at or self.seen(counter):
            return False
        self._gaps ^= 1 << self._gaps_at - counter
        return True

    def seen(self, counter: int) -> bool:
        """Whether `accept` would refuse the counter."""
        if counter >= self._gaps_at:
            return counter <= self.highest
        return self.highest - counter >= self._size or not self._gaps & 1 << self._gaps_at - counter

    def recent(self, bits: int) -> int:
        """A bitmap for acknowledgements: bit i is set if `highest - i` was seen."""
        if bits > self.highest or bits > self._size:
            bits = min(bits, self.highest + 1, self._size)
        mask = (1 << bits) - 1
        shift = self.highest - self._gaps_at
        return mask if shift >= bits else (self._gaps & mask) << shift & mask ^ mask
