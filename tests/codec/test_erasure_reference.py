"""The kernels and matrices against the galois reference, and the reference itself."""

import functools
import itertools
import struct
from pathlib import Path

import numpy as np
import pytest

from strew.codec import KERNELS, KINDS, ErasureCode, _gf, field
from strew.codec.reference import ReferenceCode
from tests.support.native import BUILDS, NATIVE, run_native


@functools.cache
def products():
    """Random cases: the matrix, the sources, the targets before and after, add, and an offset."""
    rng = np.random.default_rng(1)
    multiply = ReferenceCode(1, 0).multiply
    lengths = [0, 1, 15, 16, 31, 33, 63, 64, 65, 127, 255, 256, 257, 511, 1000]
    shapes = [(rng.integers(1, 10), rng.integers(1, 14), n) for n in lengths * 8]
    shapes += [(rng.integers(1, 6), columns, 700) for columns in (0, 31, 32, 33, 64, 65, 254)]
    shapes += [(0, 3, 20_000), (2, 4, 20_001), (4, 10, 16_384), (5, 7, 60_000), (2, 37, 20_000)]
    shapes += [(1, 4, 1000), (3, 5, 530_000)]
    cases = []
    for (rows, columns, length), conserving in itertools.product(shapes, [False, True]):
        matrix, sources, before = (
            rng.integers(0, 256, shape, np.uint8)
            for shape in [(rows, columns), (columns, length), (rows, length)]
        )
        if conserving and rows:
            matrix[0] ^= np.bitwise_xor.reduce(matrix[:4]) ^ 1
        add = bool(rng.integers(2))
        after = np.asarray(multiply(matrix, sources)) ^ (before * add)
        cases.append((matrix, sources, before, after, add, int(rng.integers(64))))
    return cases


@pytest.mark.parametrize("kernel", KERNELS)
def test_kernel_equals_the_reference_and_stays_inside_its_rows(kernel):
    for matrix, sources, before, after, add, offset in products():
        margins = [(0, 0), (offset, 64)]
        padded = np.pad(before, margins, constant_values=0xA5)
        targets = padded[:, offset:-64]
        _gf.multiply(kernel, matrix, sources, targets, add)
        assert np.array_equal(padded, np.pad(after, margins, constant_values=0xA5))


@pytest.mark.parametrize("build", BUILDS)
def test_kernels_equal_the_reference_in_other_builds(build, tmp_path):
    stdin = b"".join(
        struct.pack("<5I", *matrix.shape, sources.shape[1], offset, add)
        + b"".join(array.tobytes() for array in (matrix, sources, before, after))
        for matrix, sources, before, after, add, offset in products()
    )
    program = [Path(__file__).parent / "native/gf_check.c", NATIVE / "gf.c"]
    count, *kernels = run_native(build, program, tmp_path, stdin).split()
    assert int(count) == len(products())
    assert tuple(kernels) == (("neon", "portable") if build == "aarch64" else KERNELS)


def test_field_tables_equal_the_reference():
    gf = ReferenceCode(1, 0).field
    assert (int(gf.irreducible_poly), int(gf.primitive_element)) == (0x11D, 2)
    assert np.array_equal(field.PRODUCT, gf.elements[:, None] * gf.elements)
    assert np.array_equal(field.INVERSE[1:], np.reciprocal(gf.units))


@pytest.mark.parametrize(
    ("kind", "k", "m"),
    [(kind, k, m) for kind in KINDS for k, m in [(1, 0), (1, 1), (7, 1)]]
    + [(kind, k, m) for kind in ("rs", "fourier", "fountain") for k, m in [(4, 2), (10, 4), (3, 9)]]
    + [("rs", 235, 20), ("fountain", 200, 55), ("fourier", 252, 3)],
)
def test_code_equals_the_reference(kind, k, m):
    code, reference = ErasureCode(k, m, kind), ReferenceCode(k, m, kind)
    data = np.random.default_rng(k).integers(0, 256, (k, 70), np.uint8)
    assert np.array_equal(code.parity_matrix, reference.parity_matrix)
    assert np.array_equal(code.encode(data), reference.encode(data))


def test_fourier_first_fails_at_22_4():
    assert ReferenceCode(22, 4, "fourier").singular_minor() == ([0, 1, 3], [0, 10, 21])


# A shape holds the minors of every smaller one, so these border cases settle all the shapes.
@pytest.mark.parametrize(("k", "m"), [(21, 4), (4, 21), (5, 5), (3, 60), (60, 3)])
def test_fourier_shapes_that_are_accepted_are_mds(k, m):
    assert ErasureCode(k, m, "fourier").m == m
    assert ReferenceCode(k, m, "fourier").singular_minor() is None


@pytest.mark.parametrize(("k", "m"), [(22, 4), (4, 22), (6, 5), (5, 6)])
def test_fourier_shapes_that_are_refused_are_not_mds(k, m):
    with pytest.raises(ValueError, match="use rs"):
        ErasureCode(k, m, "fourier")
    assert ReferenceCode(k, m, "fourier").singular_minor() is not None


@pytest.mark.parametrize("kind", ["rs", "fountain"])
@pytest.mark.parametrize(("k", "m"), [(4, 6), (10, 5), (16, 4), (252, 2)])
def test_no_minor_is_singular(kind, k, m):
    assert ReferenceCode(k, m, kind).singular_minor() is None


@pytest.mark.parametrize(("k", "m", "bits"), [(4, 3, 3), (300, 3, 16)])
def test_reference_works_in_other_fields(k, m, bits):
    code = ReferenceCode(k, m, bits=bits)
    data = code.field.Random((k, 5), seed=bits)
    rows = dict(enumerate([*data, *code.encode(data)]))
    left = {index: row for index, row in rows.items() if index not in (0, 2, k)}
    assert np.array_equal(code.reconstruct(left, [0, 2, k]), [rows[0], rows[2], rows[k]])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((5, 3, "rs", 3), r"k\+m < 8"),
        ((4, 2, "fountain", 3), "8 bits"),
        ((4, 2, "xor"), "use rs"),
        ((4, 2, "raid"), "unknown kind"),
        ((0, 2), "k >= 1"),
    ],
)
def test_reference_refuses_what_is_not_defined(arguments, message):
    with pytest.raises(ValueError, match=message):
        ReferenceCode(*arguments)
