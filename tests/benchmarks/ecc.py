"""The checks of each shard ECC beside memcpy, on one core: python -m tests.benchmarks.ecc

All are called from Python on the same bytes. Frames lie at any alignment in a shard, so each size
is measured both on a cache line and off it.
"""

import itertools
import operator
from functools import partial

from strew.codec import _ecc
from strew.codec.ecc import KINDS, shard_ecc
from tests.benchmarks.codec import SAMPLE_BYTES, aligned_rows, median_seconds

LENGTHS = [1 << 20, 65_544]
OFFSETS = [0, 8]
PAPER_GBITS = 57.29


def protect_call(kind, frame, length):
    """The call, shown to write checks that mend a bad bit."""
    ecc, data = shard_ecc(kind), bytes(frame[:length])
    ecc.protect(frame, length)
    damaged = bytearray(frame)
    damaged[length // 2] ^= 1
    assert ecc.mend(damaged, length, lambda view: bytes(view) == data) == data
    return partial(ecc.protect, frame, length)


def measure(samples=201):
    """A dict for each case. `strew` and `memcpy` are in GB/s of protected bytes."""
    results = []
    for length, offset, kind in itertools.product(LENGTHS, OFFSETS, KINDS):
        size = length + shard_ecc(kind).check_size(length)
        frame, target = (aligned_rows(1, offset + size)[0, offset:].data for _ in range(2))
        copy = partial(operator.setitem, target, slice(length), frame[:length])
        calls = (protect_call(kind, frame, length), copy)
        ours, theirs = median_seconds(calls, SAMPLE_BYTES // length, samples)
        results.append(
            {
                "kind": kind,
                "kernel": _ecc.kernels()[0],
                "bytes": length,
                "aligned": offset == 0,
                "strew": length / ours / 1e9,
                "gbits": 8 * length / ours / 1e9,
                "memcpy": length / theirs / 1e9,
                "ratio": theirs / ours,
            }
        )
    return results


def main():
    for (kernel, length, aligned), rows in itertools.groupby(
        measure(), operator.itemgetter("kernel", "bytes", "aligned")
    ):
        title = f"{length:,} bytes, {'aligned' if aligned else 'unaligned'}, {kernel}"
        print(f"{title:<38}{'GB/s':>6}{'Gbit/s':>8}{'memcpy GB/s':>13}{'ratio':>7}")
        for row in rows:
            rates = f"{row['strew']:>6.1f}{row['gbits']:>8.0f}{row['memcpy']:>13.1f}"
            print(f"  {row['kind']:<36}{rates}{row['ratio']:>7.2f}")
        print()
    print(f"The integer codes' paper gives {PAPER_GBITS} Gbit/s, in theory, on eight cores.")


if __name__ == "__main__":
    main()
