"""Random network coding: an endless supply of packets, of which any enough will do.

After von Solms and Helberg, "The Implementation of Avalanche Decoding in Random Network Coding
Networks". GF(2) is the subfield {0, 1} of GF(2^8), so one arithmetic serves both, and their
packets mix.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from strew.codec.field import Array, Rows, as_array, multiply
from strew.codec.fountain_decoder import Decoder, Packet, decode

__all__ = [
    "Decoder",
    "Packet",
    "carousel",
    "decode",
    "ideal_soliton",
    "lt_packets",
    "random_packets",
    "recode",
    "robust_soliton",
]

Seed: TypeAlias = int | np.random.Generator | None


def carousel(symbols: Rows) -> Iterator[Packet]:
    """The symbols themselves, in turn, for ever."""
    rows = _rows(symbols)
    return (_xor_of(rows, [index]) for index in itertools.cycle(range(len(rows))))


def random_packets(symbols: Rows, field: int = 256, seed: Seed = None) -> Iterator[Packet]:
    """Uniformly random combinations of the symbols over GF(`field`), for ever."""
    rows, rng = _rows(symbols), np.random.default_rng(seed)
    _check_field(field)
    vectors = (_draw(len(rows), field, rng) for _ in itertools.count())
    return (Packet(vector, multiply(vector[None], rows)[0]) for vector in vectors)


def lt_packets(
    symbols: Rows, degrees: ArrayLike | None = None, seed: Seed = None
) -> Iterator[Packet]:
    """Sparse XORs of the symbols, for ever. `degrees[d]` is the chance of degree `d`."""
    rows, rng = _rows(symbols), np.random.default_rng(seed)
    k = len(rows)
    chances = robust_soliton(k) if degrees is None else np.asarray(degrees, np.float64)
    if chances.shape != (k + 1,) or chances[0] or not chances.min() >= 0 or not chances.any():
        raise ValueError(f"degrees must give the chance of each degree from 0 (none) to {k}")
    chances = chances / chances.sum()
    drawn = (int(rng.choice(k + 1, p=chances)) for _ in itertools.count())
    return (_xor_of(rows, rng.choice(k, d, replace=False).tolist()) for d in drawn)


def recode(packets: Sequence[Packet], field: int = 256, seed: Seed = None) -> Packet:
    """A random combination of packets, made without decoding them."""
    _check_field(field)
    if len({(len(packet.vector), len(packet.payload)) for packet in packets}) != 1:
        raise ValueError("recoding needs one or more packets, all of one shape")
    weights = _draw(len(packets), field, np.random.default_rng(seed))[None]
    return Packet(
        multiply(weights, [packet.vector for packet in packets])[0],
        multiply(weights, [packet.payload for packet in packets])[0],
    )


def ideal_soliton(k: int) -> NDArray[np.float64]:
    """The degrees under which, on average, each solved symbol frees exactly one more."""
    if k < 1:
        raise ValueError(f"need at least one symbol, not {k}")
    return np.array([0, 1 / k, *(1 / (d * (d - 1)) for d in range(2, k + 1))])


def robust_soliton(k: int, c: float = 0.05, delta: float = 0.5) -> NDArray[np.float64]:
    """The ideal soliton, with spare low degrees to keep going and a spike to cover every symbol."""
    if not (c > 0 and 0 < delta < 1):
        raise ValueError(f"need c > 0 and 0 < delta < 1, not {c} and {delta}")
    chances = ideal_soliton(k)
    ripple = c * math.log(k / delta) * math.sqrt(k)
    spike = min(max(round(k / ripple), 1), k)
    chances[1:spike] += ripple / k / np.arange(1, spike)
    chances[spike] += ripple / k * max(math.log(ripple / delta), 0)
    chances /= chances.sum()
    return chances


def _rows(symbols: Rows) -> list[Array]:
    if isinstance(symbols, np.ndarray):
        symbols = np.ascontiguousarray(symbols)
    rows = [as_array(symbol) for symbol in symbols]
    if len({len(row) for row in rows}) != 1:
        raise ValueError("need one or more symbols, all of one length")
    return rows


def _check_field(field: int) -> None:
    if field not in (2, 256):
        raise ValueError(f"the field must have 2 or 256 elements, not {field}")


def _draw(count: int, field: int, rng: np.random.Generator) -> Array:
    """Random coefficients, never all zero: such a packet says nothing."""
    while not (weights := rng.integers(field, size=count, dtype=np.uint8)).any():
        pass
    return weights


def _xor_of(rows: list[Array], indices: list[int]) -> Packet:
    vector = np.zeros(len(rows), np.uint8)
    vector[indices] = 1
    return Packet(vector, multiply(vector[None, indices], [rows[i] for i in indices])[0])
