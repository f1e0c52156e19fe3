"""Packets, and avalanche decoding with elimination to finish."""

from collections.abc import Iterable, Sequence

import numpy as np

from strew.codec.field import INVERSE, PRODUCT, Array, Row, as_array, multiply, multiply_add


class Packet:
    """A payload, and the encoding vector that says how much of each symbol is in it."""

    __slots__ = ("payload", "vector")

    def __init__(self, vector: Row | Sequence[int], payload: Row) -> None:
        # Copies, so that a receiver may reuse its buffer.
        coefficients = vector.tolist() if isinstance(vector, np.ndarray) else vector
        self.vector = as_array(bytes(iter(coefficients)))
        self.payload = as_array(memoryview(payload).tobytes())  # type: ignore[arg-type]

    def __repr__(self) -> str:
        return f"Packet({self.vector.tolist()}, <{len(self.payload)} bytes>)"

    @property
    def degree(self) -> int:
        """How many symbols are in it."""
        return int(np.count_nonzero(self.vector))


class Decoder:
    """Solves `k` symbols as packets arrive.

    Payloads are touched only to produce a symbol, so a redundant packet costs no arithmetic.
    """

    def __init__(self, k: int) -> None:
        if k < 1:
            raise ValueError(f"need at least one symbol, not {k}")
        self.k = k
        self.symbols: dict[int, Array] = {}
        self.additions = 0
        self._length: int | None = None
        # Each waiting packet with its unsolved symbols, and the packets that hold each symbol.
        self._waiting: dict[Packet, set[int]] = {}
        self._holders: list[list[Packet]] = [[] for _ in range(k)]

    @property
    def done(self) -> bool:
        return len(self.symbols) == self.k

    @property
    def waiting(self) -> int:
        """How many packets are held because they have two or more unsolved symbols."""
        return len(self._waiting)

    def add(self, packet: Packet) -> list[int]:
        """Takes a packet, and returns the symbols that the avalanche solves with it."""
        self._check(packet)
        unsolved = set(np.flatnonzero(packet.vector).tolist()).difference(self.symbols)
        if not unsolved or packet in self._waiting:
            return []
        self._wait(packet, unsolved)
        return self._avalanche([packet])

    def eliminate(self) -> list[int]:
        """Solves every symbol that the waiting packets determine, and drops the redundant ones."""
        if not self._waiting:
            return []
        packets, known = list(self._waiting), list(self.symbols)
        unsolved = sorted(set(range(self.k)).difference(known))
        vectors = np.array([packet.vector for packet in packets])
        # Beside the unsolved columns, a row records what it is made of.
        work = np.hstack([vectors[:, unsolved + known], np.eye(len(packets), dtype=np.uint8)])
        work = np.ascontiguousarray(work)
        pivots = _reduce(work, len(unsolved))
        sources = [*self.symbols.values(), *(packet.payload for packet in packets)]
        solved = []
        for row, column in pivots.items():
            if np.count_nonzero(work[row, : len(unsolved)]) == 1:
                self._solve(unsolved[column], work[row, len(unsolved) :], sources)
                solved.append(unsolved[column])
        self._keep_only({packets[row]: self._waiting[packets[row]] for row in pivots})
        return solved

    def result(self) -> Array:
        """All the symbols as rows, by elimination if the avalanche has stalled."""
        self.eliminate()
        if not self.done:
            raise ValueError(f"the packets give only {len(self.symbols)} of {self.k} symbols")
        return np.array([self.symbols[index] for index in range(self.k)])

    def _check(self, packet: Packet) -> None:
        if len(packet.vector) != self.k:
            raise ValueError(f"a packet has {len(packet.vector)} coefficients, not {self.k}")
        if self._length is None:
            self._length = len(packet.payload)
        if len(packet.payload) != self._length:
            raise ValueError(f"a packet has {len(packet.payload)} bytes, not {self._length}")

    def _wait(self, packet: Packet, unsolved: set[int]) -> None:
        self._waiting[packet] = unsolved
        for index in unsolved:
            self._holders[index].append(packet)

    def _keep_only(self, packets: dict[Packet, set[int]]) -> None:
        self._waiting, self._holders = {}, [[] for _ in range(self.k)]
        for packet, held in packets.items():
            if unsolved := held.difference(self.symbols):
                self._wait(packet, unsolved)

    def _avalanche(self, changed: list[Packet]) -> list[int]:
        solved = []
        while changed:
            packet = changed.pop()
            unsolved = self._waiting.get(packet)
            if unsolved is None or len(unsolved) > 1:
                continue
            del self._waiting[packet]
            if unsolved:
                index = unsolved.pop()
                self._peel(packet, index)
                solved.append(index)
                changed += self._release(index)
        return solved

    def _peel(self, packet: Packet, index: int) -> None:
        others = [other for other in np.flatnonzero(packet.vector).tolist() if other != index]
        weights = PRODUCT[INVERSE[packet.vector[index]], [1, *packet.vector[others]]]
        self._solve(index, weights, [packet.payload, *(self.symbols[other] for other in others)])

    def _release(self, index: int) -> list[Packet]:
        """Lowers the degree of the waiting packets that hold a solved symbol."""
        holders = [packet for packet in self._holders[index] if packet in self._waiting]
        self._holders[index] = []
        for packet in holders:
            self._waiting[packet].discard(index)
        return holders

    def _solve(self, index: int, weights: Array, sources: list[Array]) -> None:
        used = np.flatnonzero(weights)
        self.symbols[index] = multiply(weights[None, used], [sources[i] for i in used])[0]
        self.additions += len(used) - 1


def decode(packets: Iterable[Packet]) -> Array:
    """The symbols as rows. Takes no more packets than it needs, so the supply may be endless."""
    decoder = None
    for packet in packets:
        decoder = decoder or Decoder(len(packet.vector))
        decoder.add(packet)
        if len(decoder.symbols) + decoder.waiting >= decoder.k:
            decoder.eliminate()
        if decoder.done:
            break
    if decoder is None:
        raise ValueError("there are no packets to decode")
    return decoder.result()


def _reduce(work: Array, columns: int) -> dict[int, int]:
    """Gauss-Jordan on the leading columns, in place. Returns each pivot row's column."""
    pivots: dict[int, int] = {}
    for column in range(columns):
        holders = np.flatnonzero(work[:, column]).tolist()
        pivot = next((row for row in holders if row not in pivots), None)
        if pivot is None:
            continue
        pivots[pivot] = column
        scaled = PRODUCT[INVERSE[work[pivot, column]]][work[pivot]]
        multiply_add(work[holders, column, None], [scaled], [work[row] for row in holders])
        work[pivot] = scaled
    return pivots
