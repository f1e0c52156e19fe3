import hashlib
import random

import pytest

from strew.codec import integer
from strew.codec.ecc import KINDS, MAX_MIXED_PROPOSALS, shard_ecc
from tests.support.ecc import codeword_offsets, damage_codeword, force_bits

FULL = 65_544
LENGTHS = [1, 9, 511, 512, 513, 4096, 4104, 10_003, FULL]
each_kind = pytest.mark.parametrize("kind", KINDS)
each_integer_kind = pytest.mark.parametrize("kind", integer.KINDS)


def protected(kind, data):
    ecc = shard_ecc(kind)
    frame = bytearray(data) + bytes(ecc.check_size(len(data)))
    ecc.protect(memoryview(frame), len(data))
    return frame


def mended(kind, frame, data):
    return shard_ecc(kind).mend(bytes(frame), len(data), lambda view: bytes(view) == data)


def refused_proposals(kind, frame, length):
    offered = []
    assert shard_ecc(kind).mend(frame, length, lambda view: offered.append(len(view))) is None
    assert set(offered) == {length}
    return len(offered)


def test_kinds():
    assert KINDS == ("burst", "random", "burst-random", "double", "hamming")
    assert shard_ecc("double") is shard_ecc("double")
    with pytest.raises(ValueError, match="burst, random, burst-random, double, hamming"):
        shard_ecc("crc")


@pytest.mark.parametrize(
    ("length", "integer_size", "hamming_size"),
    [(1, 4, 1024), (9, 12, 1024), (1032, 64, 1536), (16_392, 264, 3072), (FULL, 1032, 4096)],
)
def test_check_sizes(length, integer_size, hamming_size):
    assert [shard_ecc(kind).check_size(length) for kind in KINDS] == [
        *[integer_size] * 4,
        hamming_size,
    ]


@pytest.mark.parametrize(
    ("kind", "digest"),
    [
        ("burst", "a03f72599cc6f2ba"),
        ("random", "b89b9f240d2e1033"),
        ("burst-random", "3af167ff5b117d5e"),
        ("double", "81d883d3876479d7"),
        ("hamming", "6891f1ce36b74b70"),
    ],
)
def test_the_stored_checks_never_change(kind, digest):
    frame = protected(kind, hashlib.shake_128(b"strew").digest(FULL))
    assert hashlib.sha256(frame[FULL:]).hexdigest()[:16] == digest


@each_kind
def test_a_frame_keeps_to_its_place_in_a_file(kind):
    ecc, data = shard_ecc(kind), random.Random(0).randbytes(5001)
    file = bytearray(b"abc" + data + b"x" * ecc.check_size(5001) + b"next")
    ecc.protect(memoryview(file)[3:], 5001)
    assert file == b"abc" + protected(kind, data) + b"next"

    file[100] ^= 1
    before = bytes(file)
    assert ecc.mend(memoryview(file)[3:], 5001, lambda view: view == data) == data
    assert file == before


@each_kind
def test_a_frame_with_no_room_for_checks_is_refused(kind):
    with pytest.raises(ValueError, match="bytes of checks, not 3"):
        shard_ecc(kind).protect(memoryview(bytearray(103)), 100)


@each_integer_kind
@pytest.mark.parametrize("values", [[0], [1], [0, 1]], ids=["lost", "gained", "both"])
@pytest.mark.parametrize("fill", [None, b"\xff", b"\x00"], ids=["random", "ones", "zeros"])
def test_every_codeword_at_once_is_mended(kind, values, fill):
    rng = random.Random(1)
    for length in LENGTHS:
        data = fill * length if fill else rng.randbytes(length)
        frame = protected(kind, data)
        for codeword in range((len(frame) - length) // 4):
            damage_codeword(rng, kind, frame, length, codeword, rng.choice(values))
        assert mended(kind, frame, data) == data


@each_kind
def test_any_one_bit_of_a_short_frame_is_mended(kind):
    data = random.Random(2).randbytes(71)
    frame = protected(kind, data)
    for bit in range(8 * 135):
        frame[bit // 8] ^= 1 << bit % 8
        assert mended(kind, frame, data) == data
        frame[bit // 8] ^= 1 << bit % 8


def doubtful_frame(codewords):
    """Each codeword's first word is 1 or 0 in turn, and then has that bit flipped.

    Under the coefficient 2, that fits the opposite flip of the check's bit 1 just as well.
    """
    data = bytearray(FULL)
    for codeword in range(0, codewords, 2):
        data[codeword_offsets(FULL, codeword)[0]] = 1
    frame = protected("burst", data)
    for codeword in range(codewords):
        frame[codeword_offsets(FULL, codeword)[0]] ^= 1
    return bytes(data), frame


def test_every_reading_of_ten_doubtful_codewords_is_tried():
    data, frame = doubtful_frame(10)
    assert mended("burst", frame, data) == data


def test_proposals_are_bounded():
    _, frame = doubtful_frame(40)
    assert refused_proposals("burst", frame, FULL) == 3 + MAX_MIXED_PROPOSALS


@pytest.mark.parametrize("value", [0, 1])
def test_doubt_has_no_limit_when_all_errors_go_one_way(value):
    data = bytes([1 - value, 0, 0, 0]) * 16 + bytes(4032)
    data *= 16
    frame = protected("burst", data)
    force_bits(frame, [8 * codeword_offsets(len(data), c)[0] for c in range(256)], value)
    assert mended("burst", frame, data) == data


@pytest.mark.parametrize("length", LENGTHS)
def test_hamming_mends_a_burst_wherever_it_falls(length):
    rng = random.Random(length)
    data = rng.randbytes(length)
    clean = protected("hamming", data)
    straddling = range(max(0, length - 513), length + 1, 1 if length == FULL else 37)
    for start in {*range(0, len(clean), 512), *straddling, *rng.choices(range(length), k=30)}:
        for size in (512, rng.randint(1, 512)):
            frame, end = clean.copy(), min(start + size, len(clean))
            frame[start:end] = bytes(byte ^ rng.randint(1, 255) for byte in frame[start:end])
            assert mended("hamming", frame, data) == data


@pytest.mark.parametrize("fill", [b"\x00", b"\xff"])
def test_hamming_mends_a_wiped_sector(fill):
    data = bytes([fill[0] ^ 0xFF]) * FULL
    frame = protected("hamming", data)
    frame[777 : 777 + 512] = fill * 512
    assert mended("hamming", frame, data) == data


@each_kind
def test_damage_to_the_checks_alone_loses_nothing(kind):
    rng = random.Random(3)
    data = rng.randbytes(FULL)
    assert mended(kind, data + rng.randbytes(shard_ecc(kind).check_size(FULL)), data) == data
    assert mended(kind, data, data) == data


@each_kind
def test_other_damage_gives_none_after_few_proposals(kind):
    rng = random.Random(4)
    data = rng.randbytes(FULL)
    clean = protected(kind, data)
    for frame in [
        b"",
        clean[: FULL - 100],
        bytes(len(clean)),
        b"\xff" * len(clean),
        rng.randbytes(len(clean)),
        clean[:5000] + bytes(4096) + clean[9096:],
    ]:
        assert mended(kind, frame, data) is None
        assert refused_proposals(kind, frame, FULL) <= 2


@each_integer_kind
def test_all_ones_turned_to_zero_is_not_mended(kind):
    data = b"\xff" * FULL
    frame = protected(kind, data)
    frame[400:404] = bytes(4)
    assert mended(kind, frame, data) is None
