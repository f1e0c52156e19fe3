import hashlib
import itertools
import mmap
import subprocess
import sys
import threading

import numpy as np
import pytest

from strew.codec import KERNELS, KINDS, ErasureCode, _gf, field, matrices

CODE = ErasureCode(4, 2)


def codeword(code, length, seed=0):
    data = np.random.default_rng(seed).integers(0, 256, (code.k, length), np.uint8)
    return np.vstack([data, code.encode(data)])


def test_rs_known_answers():
    assert CODE.parity_matrix.tolist() == [[189, 101, 200, 143], [188, 100, 201, 142]]
    first_row = [84, 153, 95, 234, 248, 174, 92, 236, 213, 101]
    assert ErasureCode(10, 4).parity_matrix[0].tolist() == first_row


def test_fountain_known_answer():
    expected = [[182, 23, 65, 9], [13, 217, 43, 73]]
    assert ErasureCode(4, 2, "fountain").parity_matrix.tolist() == expected


@pytest.mark.parametrize(
    ("kind", "digest"),
    [("rs", "cdfc7fe384a58458"), ("fourier", "12e0a35cc40259d0"), ("fountain", "25d308e6c7aa4401")],
)
def test_stored_matrices_never_change(kind, digest):
    shapes = itertools.product(range(1, 22), range(5))
    joined = b"".join(ErasureCode(k, m, kind).parity_matrix.tobytes() for k, m in shapes)
    assert hashlib.sha256(joined).hexdigest()[:16] == digest


@pytest.mark.parametrize("kind", ["xor", "rs", "fourier"])
@pytest.mark.parametrize("k", [1, 2, 9, 254])
def test_one_parity_row_is_the_xor_of_the_data(kind, k):
    rows = codeword(ErasureCode(k, 1, kind), 300)
    assert np.array_equal(rows[k], np.bitwise_xor.reduce(rows[:k]))


@pytest.mark.parametrize(
    ("kind", "k", "m"),
    [(kind, k, m) for kind in KINDS for k, m in [(1, 0), (4, 0), (1, 1), (5, 1)]]
    + list(itertools.product(["rs", "fourier", "fountain"], [1, 4, 5], [2, 5]))
    + [("rs", 10, 4), ("fountain", 4, 6)],
)
def test_every_loss_of_m_rows_decodes(kind, k, m):
    code = ErasureCode(k, m, kind)
    rows = codeword(code, 100)
    for kept in itertools.combinations(range(k + m), k):
        assert np.array_equal(code.reconstruct({i: rows[i] for i in kept}, range(k + m)), rows)


@pytest.mark.parametrize("kind", ["rs", "fountain"])
@pytest.mark.parametrize(("k", "m"), [(1, 254), (128, 127), (251, 4)])
def test_the_widest_codes_decode(kind, k, m):
    code = ErasureCode(k, m, kind)
    rows = codeword(code, 100)
    kept = np.random.default_rng(k).permutation(k + m)[:k]
    assert np.array_equal(code.reconstruct({i: rows[i] for i in kept}), rows[:k])


@pytest.mark.parametrize("k", [1, 4, 10, 16, 60])
def test_raising_m_keeps_a_fountains_rows(k):
    tallest = ErasureCode(k, 255 - k, "fountain").parity_matrix
    for m in range(12):
        assert np.array_equal(ErasureCode(k, m, "fountain").parity_matrix, tallest[:m])


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("length", [0, 1, 4097])
def test_reconstruct_gives_the_wanted_rows_in_order(kernel, length):
    code = ErasureCode(4, 2, kernel=kernel)
    rows = codeword(CODE, length)
    given = {index: rows[index].tobytes() for index in (5, 3, 0, 4, 2)}
    assert np.array_equal(code.reconstruct(given, wanted=[5, 1, 1, 0]), rows[[5, 1, 1, 0]])
    assert code.reconstruct(given, wanted=[]).shape == (0, length)


def test_rows_may_be_any_buffers():
    rows = codeword(CODE, 400)
    mapped = mmap.mmap(-1, 400)
    mapped[:] = rows[3].tobytes()
    data = [rows[0].view(np.uint32), rows[1].tobytes(), memoryview(rows[2].tobytes()), mapped]
    out = [bytearray(400), np.empty(400, np.uint8)]
    assert CODE.encode(data, out=out) is out
    assert np.array_equal(out, rows[4:])
    assert np.array_equal(CODE.encode(data), rows[4:])
    assert not CODE.correct(dict(enumerate([*data, *out])))
    mapped.close()  # Fails while a buffer is still held.


def test_arrays_may_have_any_row_stride():
    rows = codeword(CODE, 300)
    frame = np.zeros((12, 777), np.uint8)
    data, parity = frame[6::-2, 5:305], frame[1:4:2, 9:309]
    data[:] = rows[:4]
    CODE.encode(data, out=parity)
    assert np.array_equal(parity, rows[4:])
    repeated = np.broadcast_to(rows[0], (4, 300))
    assert np.array_equal(CODE.encode(repeated), CODE.encode([rows[0]] * 4))


@pytest.mark.parametrize("kind", ["rs", "fourier", "fountain"])
def test_update_builds_the_parity_in_any_order_and_follows_a_change(kind):
    code = ErasureCode(5, 3, kind)
    rows = codeword(code, 999)
    parity = np.zeros((3, 999), np.uint8)
    for index in (3, 0, 4, 2, 1):
        code.update(parity, index, rows[index])
    assert np.array_equal(parity, rows[5:])

    code.update(parity, 2, rows[2])
    rows[2] = 7
    code.update(parity, 2, rows[2])
    assert np.array_equal(parity, code.encode(rows[:5]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0, 2), "k >= 1"),
        ((4, -1), "m >= 0"),
        ((200, 56), r"k\+m <= 255"),
        ((10**30, 2, "fountain"), r"k\+m <= 255"),
        ((4, 2, "raid"), "unknown kind of code 'raid'"),
        ((4, 2, "xor"), "use rs"),
        ((100, 100, "fourier"), "use rs"),
    ],
)
def test_bad_codes_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        ErasureCode(*arguments)


def test_an_unknown_kernel_is_refused():
    with pytest.raises(ValueError, match="no kernel 'mmx'"):
        ErasureCode(4, 2, kernel="mmx")


def ones(*shape):
    return np.ones(shape, np.uint8)


@pytest.mark.parametrize(
    ("data", "out", "message"),
    [
        (ones(3, 8), None, "expected 4 input rows, got 3"),
        ([], None, "expected 4 input rows, got 0"),
        ([b"ab"] * 5, None, "expected 4 input rows, got 5"),
        (ones(4, 8), ones(3, 8), "expected 2 output rows, got 3"),
        (ones(4, 8), ones(2, 9), "output rows have 9 bytes, input rows 8"),
        ([b"ab", b"ab", b"abc", b"ab"], None, "differ in length"),
        (np.ones((4, 8), np.int64), None, "2-D uint8"),
        (ones(4), None, "2-D uint8"),
        (b"abcd", None, "2-D uint8"),
        ([1, 2, 3, 4], None, "2-D uint8"),
        (ones(4, 2, 2), None, "2-D uint8"),
        (ones(8, 4).T, None, "contiguous"),
        (list(ones(4, 8)[:, ::2]), None, "contiguous"),
        (ones(4, 2), [b"ab", b"cd"], "read-only"),
        (ones(4, 2), np.frombuffer(b"abcd", np.uint8).reshape(2, 2), "read-only"),
        (ones(4, 2), [bytearray(2)] * 2, "rows 0 and 1 overlap"),
    ],
)
def test_bad_rows_are_refused(data, out, message):
    with pytest.raises(ValueError, match=message):
        CODE.encode(data, out)


def test_rows_that_are_not_buffers_are_refused():
    with pytest.raises(TypeError, match="bytes-like"):
        CODE.encode([b"a", "b", b"c", b"d"])


def test_output_may_touch_the_input_but_not_overlap_it():
    memory = np.arange(60, dtype=np.uint8)
    data = memory[:40].reshape(4, 10)
    with pytest.raises(ValueError, match="overlaps an input"):
        CODE.encode(data, out=memory[39:59].reshape(2, 10))
    with pytest.raises(ValueError, match="overlaps an input"):
        CODE.reconstruct(dict(enumerate(data)), [5], out=[data[1]])
    with pytest.raises(ValueError, match="overlaps an input"):
        CODE.update(data[:2], 0, data[1])
    assert memory.tolist() == list(range(60))
    assert np.array_equal(CODE.encode(data, out=memory[40:].reshape(2, 10)), CODE.encode(data))


@pytest.mark.parametrize(
    ("given", "wanted", "message"),
    [
        ([0, 1, 5], [2], "needs 4 rows to reconstruct from, got 3"),
        ([0, 1, 2, 6], [3], "index 6 is not one of 0 to 5"),
        ([0, 1, 2, 3], [-1], "index -1"),
        ([0, 1, 2, "3"], [4], "index '3'"),
    ],
)
def test_bad_indices_are_refused(given, wanted, message):
    with pytest.raises(ValueError, match=message):
        CODE.reconstruct(dict.fromkeys(given, b"ab"), wanted)


@pytest.mark.parametrize("index", [-1, 4])
def test_update_takes_only_data_rows(index):
    with pytest.raises(ValueError, match="not one of 0 to 3"):
        CODE.update(ones(2, 2), index, b"ab")


def test_the_shared_matrix_cannot_be_changed():
    with pytest.raises(ValueError, match="WRITEABLE"):
        CODE.parity_matrix.flags.writeable = True


def test_decode_matrices_are_cached_within_a_bound():
    given = dict.fromkeys(range(1, 5), b"ab")
    CODE.reconstruct(given, [0])
    before = matrices.decode_matrix.cache_info()
    ErasureCode(4, 2).reconstruct(given, [0])
    assert matrices.decode_matrix.cache_info().misses == before.misses
    assert before.maxsize is not None


def test_a_loss_is_never_mistaken_for_the_one_before():
    rng = np.random.default_rng(5)
    data = rng.integers(0, 256, (4, 100), np.uint8)
    whole = np.vstack([data, CODE.encode(data)])
    given, wanted = {index: whole[index] for index in range(4)}, [4, 5]
    for _ in range(500):
        # Changed in place, and often not at all.
        match rng.integers(6):
            case 0:
                added = int(rng.integers(6))
                given[added] = whole[added]
            case 1 if len(given) > 4:
                del given[rng.choice(list(given))]
            case 2:
                wanted[:] = rng.integers(6, size=rng.integers(4)).tolist()
            case 3:
                wanted.reverse()
        out = np.zeros((len(wanted), 100), np.uint8)
        assert np.array_equal(CODE.reconstruct(given, wanted, out), whole[wanted])


def test_a_repeated_loss_has_its_buffers_checked():
    given = dict.fromkeys(range(1, 5), b"ab")
    CODE.reconstruct(given, [0], [bytearray(2)])
    with pytest.raises(ValueError, match="differ in length"):
        CODE.reconstruct(given | {4: b"a"}, [0], [bytearray(2)])
    with pytest.raises(ValueError, match="read-only"):
        CODE.reconstruct(given, [0], [b"ab"])


def test_other_threads_run_during_a_long_call():
    data, out = ones(4, 1 << 20), ones(2, 1 << 20)
    go, ran = threading.Event(), threading.Event()
    thread = threading.Thread(target=lambda: (go.wait(), ran.set()))
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1000)  # Only a call that lets go of the GIL now lets the thread in.
    try:
        thread.start()
        go.set()
        assert any(CODE.encode(data, out) is out and ran.is_set() for _ in range(20_000))
    finally:
        sys.setswitchinterval(interval)
        thread.join()


def test_start_up_check_catches_a_wrong_kernel(monkeypatch):
    multiply = _gf.multiply

    def faulty(kernel, matrix, rows, out, add):
        multiply(kernel, matrix, rows, out, add)
        out[-1, -1] ^= kernel == "portable"

    monkeypatch.setattr(_gf, "multiply", faulty)
    with pytest.raises(RuntimeError, match="portable kernel gives wrong answers"):
        field.check_kernels()


def test_coding_does_not_import_galois():
    script = """
import sys
from strew.codec import KINDS, ErasureCode, diversity
for kind in KINDS:
    ErasureCode(2, 1, kind).reconstruct({0: b"a", 2: b"b"})
assert "galois" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)
