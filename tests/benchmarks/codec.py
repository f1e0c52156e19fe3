"""Encode and reconstruct beside ISA-L: python -m tests.benchmarks.codec [KIND]

Both are called from Python on one core, with the same matrix and the same buffers. ISA-L's tables
and pointer arrays are made beforehand; Strew does on each call all that it does for any caller.
"""

import ctypes
import importlib.metadata
import itertools
import statistics
import sys
import time

import numpy as np

from strew.codec import KERNELS, ErasureCode, matrices

SHAPES = [(4, 2), (10, 4)]
SHARD_SIZES = [64 << 10, 256 << 10, 1 << 20]
SAMPLE_BYTES = 8 << 20

# Our kernel, and ISA-L's functions to make tables and to code: each side's choice, then AVX2.
MATCHES = {"best": (KERNELS[0], "ec_init_tables", "ec_encode_data")}
if "avx2" in KERNELS:
    MATCHES["avx2"] = ("avx2", "ec_init_tables_base", "ec_encode_data_avx2")


def load_isal():
    """The ISA-L inside the pyeclib wheel, which has the GFNI kernels that older ones lack."""
    files = importlib.metadata.files("pyeclib")
    return ctypes.CDLL(str(next(f for f in files if f.name.startswith("libisal")).locate()))


def aligned_rows(count, size):
    memory = np.random.default_rng(0).integers(0, 256, count * size + 4096, np.uint8)
    start = -memory.ctypes.data % 4096
    return memory[start : start + count * size].reshape(count, size)


def isal_call(isal, match, matrix, sources, targets):
    _, make_tables, encode = MATCHES[match]
    height, width = matrix.shape
    tables = aligned_rows(1, 32 * matrix.size).ctypes.data_as(ctypes.c_void_p)
    getattr(isal, make_tables)(width, height, matrix.tobytes(), tables)
    function = getattr(isal, encode)
    function.restype = None
    pointers = [
        (ctypes.c_void_p * len(rows))(*(row.ctypes.data for row in rows))
        for rows in (sources, targets)
    ]
    arguments = (targets.shape[1], width, height, tables, *pointers)
    return lambda: function(*arguments)


def contenders(isal, match, operation, kind, k, m, size):
    """Our call and ISA-L's, both shown to give the right rows."""
    code = ErasureCode(k, m, kind, kernel=MATCHES[match][0])
    rows = aligned_rows(k + 2 * m, size)
    data, parity, out = rows[:k], rows[k : k + m], rows[k + m :]
    code.encode(data, out=parity)
    if operation == "encode":
        expected = parity
        calls = (
            lambda: code.encode(data, out=out),
            isal_call(isal, match, code.parity_matrix, data, out),
        )
    else:
        # The worst case: m data rows are lost. The rest come as memoryviews, as the store's do.
        given = {index: rows[index].data for index in range(m, k + m)}
        wanted, expected = list(range(m)), data[:m]
        _, matrix = matrices.decode_matrix(kind, k, m, tuple(given), tuple(wanted))
        calls = (
            lambda: code.reconstruct(given, wanted, out=out),
            isal_call(isal, match, matrix, rows[m : k + m], out),
        )
    for call in calls:
        out[:] = 0
        call()
        assert np.array_equal(out, expected)
    return calls


def median_seconds(calls, repeats, samples):
    """Short samples, taken in turns, so that noise falls on both sides alike."""
    times = {call: [] for call in calls}
    for sample in range(samples):
        for call in calls[:: 1 if sample % 2 else -1]:
            call()
            start = time.perf_counter()
            for _ in range(repeats):
                call()
            times[call].append((time.perf_counter() - start) / repeats)
    return [statistics.median(times[call]) for call in calls]


def measure(kind="rs", rounds=15, samples=41):
    """A dict for each case. Rates are in GB/s of data rows.

    Each round has new buffers, as where they lie and what shares the core both sway a ratio.
    """
    isal = load_isal()
    cases = itertools.product(MATCHES, ["encode", "reconstruct"], SHAPES, SHARD_SIZES)
    timings = {case: [] for case in cases}
    for _ in range(rounds):
        for (match, operation, (k, m), size), pairs in timings.items():
            calls = contenders(isal, match, operation, kind, k, m, size)
            pairs.append(median_seconds(calls, max(1, SAMPLE_BYTES // (k * size)), samples))
    return [
        {
            "match": match,
            "kernel": MATCHES[match][0],
            "operation": operation,
            "shape": f"{k}+{m}",
            "shard_bytes": size,
            "strew": statistics.median(k * size / ours / 1e9 for ours, _ in pairs),
            "isal": statistics.median(k * size / theirs / 1e9 for _, theirs in pairs),
            "ratio": statistics.median(theirs / ours for ours, theirs in pairs),
        }
        for (match, operation, (k, m), size), pairs in timings.items()
    ]


def main(kind="rs"):
    for (_, kernel, operation), group in itertools.groupby(
        measure(kind), lambda row: (row["match"], row["kernel"], row["operation"])
    ):
        rows = list(group)
        print(f"{operation + ', ' + kernel:<26}{'Strew GB/s':>11}{'ISA-L GB/s':>12}{'ratio':>7}")
        for row in rows:
            case = f"{row['shape']:>6}{row['shard_bytes'] >> 10:>6} KiB"
            print(f"{case:<26}{row['strew']:>11.1f}{row['isal']:>12.1f}{row['ratio']:>7.2f}")
        mean = statistics.geometric_mean(row["ratio"] for row in rows)
        print(f"{'  geometric mean':<49}{mean:>7.2f}\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
