import random
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

from strew.codec import _ecc
from strew.codec.integer import IntegerCode
from tests.support.ecc import plain_hamming_checks, plain_integer_checks
from tests.support.native import BUILDS, NATIVE, run_native

LENGTHS = [0, 1, 3, 4, 63, 64, 65, 511, 512, 513, 2048, 2049, 4095, 4096, 4097, 13_313, 65_544]
each_kernel = pytest.mark.parametrize("kernel", _ecc.kernels())


def packed(coefficients):
    return np.array(coefficients, "<u4").tobytes()


def samples(rng):
    for length in LENGTHS:
        for data in (rng.randbytes(length), b"\xff" * length):
            shift = rng.randrange(64)
            yield memoryview(bytes(shift) + data)[shift:]


@each_kernel
def test_integer_checks_equal_the_definition(kernel):
    rng = random.Random(0)
    for data in samples(rng):
        coefficients = IntegerCode("double", rng.choice([1, 7, 32, 64])).coefficients
        out = bytearray(_ecc.integer_check_size(len(data), len(coefficients)))
        _ecc.integer_checks(data, out, packed(coefficients), kernel)
        assert out == plain_integer_checks(data, coefficients)


@each_kernel
def test_integer_sums_are_reduced_at_the_edges(kernel):
    edges = [0, 1, 2, 0x55555555, 0x7FFFFFFF, 0x80000000, 0xFFFFFFFE, 0xFFFFFFFF]
    data = np.array(random.Random(0).choices(edges, k=16 * 3 * 200), "<u4").tobytes()
    for coefficients in [(1, 1, 1), (2, 3, 1), (2**26 - 1,) * 3]:
        out = bytearray(len(data) // 3)
        _ecc.integer_checks(data, out, packed(coefficients), kernel)
        assert out == plain_integer_checks(data, coefficients)


@each_kernel
def test_hamming_checks_equal_the_definition(kernel):
    for data in samples(random.Random(0)):
        out = bytearray(_ecc.hamming_check_size(len(data)))
        _ecc.hamming_checks(data, out, kernel)
        assert out == plain_hamming_checks(data)


@pytest.mark.parametrize("build", BUILDS)
def test_every_kernel_equals_the_definition_in_other_builds(build, tmp_path):
    driver = Path(__file__).parent / "native/ecc_check.c"
    checked = run_native(build, [driver, NATIVE / "ecc.c", NATIVE / "ecc_kernels.c"], tmp_path)
    assert checked.split() == (["neon", "portable"] if build == "aarch64" else _ecc.kernels())


@pytest.mark.parametrize(
    ("function", "size", "rest"),
    [(_ecc.integer_checks, 1 << 18, [packed([2] * 64)]), (_ecc.hamming_checks, 16 * 512, [])],
)
def test_a_large_input_lets_other_threads_run(function, size, rest):
    data, out, go, ran = bytes(1 << 24), bytearray(size), threading.Event(), []
    other = threading.Thread(target=lambda: ran.append(go.wait()))
    interval = sys.getswitchinterval()
    # With no timed switches, the other thread runs only if the call gives up the GIL.
    sys.setswitchinterval(1000)
    try:
        other.start()
        go.set()
        assert any(function(data, out, *rest) or ran for _ in range(10_000))
    finally:
        sys.setswitchinterval(interval)
        other.join()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: _ecc.hamming_checks(b"", bytearray(), "mmx"), "no kernel named mmx"),
        (lambda: _ecc.hamming_check_size(-1), "negative"),
        (lambda: _ecc.integer_check_size(-1, 64), "negative"),
        (lambda: _ecc.integer_check_size(1, 0), "1 to 64"),
        (lambda: _ecc.integer_checks(b"", bytearray(), packed([2] * 65)), "1 to 64"),
        (lambda: _ecc.integer_checks(b"", bytearray(), packed([2**26])), "below 2"),
        (lambda: _ecc.integer_checks(b"a", bytearray(3), packed([2])), "4 bytes of checks, not 3"),
    ],
)
def test_bad_arguments_name_the_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
