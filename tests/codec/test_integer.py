import random
import subprocess
import sys
from itertools import combinations

import numpy as np
import pytest

from strew.codec.integer import (
    KINDS,
    IntegerCode,
    distinct_syndromes,
    pattern_count,
    satisfies_theorem,
    search_coefficients,
)
from strew.codec.integer_syndromes import SyndromeTable
from tests.support.ecc import MODULUS, damage_codeword, plain_integer_checks

DISTINCT_SYNDROMES = {
    "random": {32: 181_104, 64: 356_720},
    "burst": {32: 15_279, 64: 30_095},
    "burst-random": {32: 185_757, 64: 365_885},
    "double": {32: 558_096, 64: 2_164_240},
}
each_kind = pytest.mark.parametrize("kind", KINDS)


def all_patterns(kind, words):
    """A class's patterns, straight from its definition."""
    if kind == "double":
        bits = [(word, 1 << bit) for word in range(words + 1) for bit in range(32)]
        yield from ([bit] for bit in bits)
        for (i, a), (j, b) in combinations(bits, 2):
            yield [(i, a | b)] if i == j else [(i, a), (j, b)]
        return
    masks = set()
    if "burst" in kind:
        masks |= {burst << shift for burst in range(1, 32) for shift in range(28)}
    if "random" in kind:
        masks |= {1 << a | 1 << b | 1 << c for a in range(32) for b in range(32) for c in range(32)}
    yield from ([(word, mask)] for word in range(words + 1) for mask in masks)


@each_kind
@pytest.mark.parametrize("words", [32, 64])
def test_every_pattern_has_its_own_syndrome(kind, words):
    coefficients = IntegerCode(kind, words).coefficients
    assert len(coefficients) == words
    assert distinct_syndromes(kind, coefficients) == DISTINCT_SYNDROMES[kind][words]
    assert pattern_count(kind, words) == DISTINCT_SYNDROMES[kind][words]


@each_kind
def test_the_table_holds_exactly_the_patterns_of_its_class(kind):
    coefficients = IntegerCode(kind, 3).coefficients
    table, weights = SyndromeTable(kind, coefficients), (*coefficients, -1)
    patterns = list(all_patterns(kind, 3))
    assert len(table) == len(patterns)
    for pattern in patterns:
        syndrome = -sum(weights[word] * mask for word, mask in pattern) % MODULUS
        assert sorted(table.find(syndrome)) == pattern
    assert table.find(0) is None


@each_kind
def test_the_search_regenerates_the_papers_table(kind):
    assert search_coefficients(kind) == IntegerCode(kind).coefficients


def test_the_misprinted_coefficient_collides_122_times():
    coefficients = IntegerCode("burst-random").coefficients
    misprinted = [395 if c == 305 else c for c in coefficients]
    assert satisfies_theorem("burst-random", coefficients)
    assert not satisfies_theorem("burst-random", misprinted)
    assert distinct_syndromes("burst-random", misprinted) == 365_885 - 122


def test_the_stray_16_is_no_coefficient():
    coefficients = IntegerCode("random").coefficients
    assert coefficients[:3] == (2, 15, 31)
    assert not satisfies_theorem("random", (16, *coefficients[:63]))


@pytest.mark.parametrize("coefficient", [0, MODULUS])
def test_a_zero_syndrome_is_not_counted(coefficient):
    assert distinct_syndromes("burst", [coefficient]) == pattern_count("burst", 1) // 2


@each_kind
@pytest.mark.parametrize("words", [1, 32, 64])
@pytest.mark.parametrize("fill", ["random", "ones"])
def test_lost_bits_are_restored(kind, words, fill):
    rng, code = random.Random(words), IntegerCode(kind, words)
    for length in [1, 7, 64 * words, 64 * words + 6, 10_001, 16_384]:
        data = rng.randbytes(length) if fill == "random" else b"\xff" * length
        frame = bytearray(data + code.checks(data))
        for codeword in range(code.check_size(length) // 4):
            damage_codeword(rng, kind, frame, length, codeword, 0, words)
        buffer = frame[:length]
        damaged = sum(buffer[at : at + 4] != data[at : at + 4] for at in range(0, length, 4))
        assert code.correct(buffer, frame[length:]) == damaged
        assert buffer == data


@each_kind
def test_checks_follow_the_definition(kind):
    code, data = IntegerCode(kind), random.Random(1).randbytes(9000)
    assert code.checks(data) == plain_integer_checks(data, code.coefficients)


def test_arrays_are_taken_as_their_bytes():
    code, words = IntegerCode("burst"), np.full((3, 500), 0xFFFFFFFF, "<u4")
    checks = code.checks(words)
    assert checks == code.checks(words.tobytes())
    words[2, 7] = 0xFFFFFE0F
    assert code.correct(words, np.frombuffer(checks, "<u4")) == 1
    assert np.all(words == 0xFFFFFFFF)


def test_an_empty_buffer_has_no_checks():
    assert IntegerCode("burst").checks(b"") == b""
    assert IntegerCode("burst").correct(bytearray(), b"") == 0


@each_kind
def test_the_code_is_blind_to_all_ones_turning_to_zero(kind):
    code = IntegerCode(kind)
    assert code.checks(b"\xff" * 4096) == code.checks(bytes(4096)) == bytes(64)


@each_kind
@pytest.mark.parametrize("damaged_word", [b"\x00\x12\x00\x54", b"\xff\xff\xff\x7f"])
def test_other_damage_raises_and_changes_nothing(kind, damaged_word):
    code, data = IntegerCode(kind), b"\xff\xff\xff\x3f" * 1024
    buffer = bytearray(data)
    buffer[0] = 0xFE
    buffer[324:328] = damaged_word
    before = bytes(buffer)
    with pytest.raises(ValueError, match="codeword 1 "):
        code.correct(buffer, code.checks(data))
    assert buffer == before


@pytest.mark.parametrize(("length", "lost_at"), [(5, 6), (100, 192)])
def test_no_bit_is_restored_past_the_end(length, lost_at):
    code, longer = IntegerCode("burst"), bytearray(256)
    longer[lost_at] = 1
    with pytest.raises(ValueError, match="cannot correct"):
        code.correct(bytearray(length), code.checks(longer)[: code.check_size(length)])


def test_bad_arguments_name_the_cause():
    with pytest.raises(ValueError, match="burst, random, burst-random, double"):
        IntegerCode("triple")
    for words in (0, 65):
        with pytest.raises(ValueError, match="1 to 64"):
            IntegerCode("burst", words)
    code = IntegerCode("burst")
    with pytest.raises(ValueError, match="100 bytes have 64 bytes of checks, not 4"):
        code.correct(bytearray(100), bytes(4))
    with pytest.raises(TypeError, match="writable"):
        code.correct(bytes(100), bytes(64))
    with pytest.raises(ValueError, match="contiguous"):
        code.checks(np.zeros(100, np.uint8)[::2])


def test_a_table_is_built_only_for_damage():
    script = """
from strew.codec import integer
code, data = integer.IntegerCode("burst"), bytearray(b"data" * 100)
checks = code.checks(data)
assert code.correct(data, checks) == 0 and integer._table.cache_info().currsize == 0
data[0] = 0x60
assert code.correct(data, checks) == 1 and integer._table.cache_info().currsize == 1
"""
    subprocess.run([sys.executable, "-c", script], check=True)
