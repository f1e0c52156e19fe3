import random
from itertools import combinations

import pytest

from strew.codec import hamming

CODEWORDS = {
    "H": "00110010000",
    "a": "10111001001",
    "m": "11101010101",
    "i": "01101011001",
    "n": "01101010110",
    "g": "01111001111",
    " ": "10011000000",
    "c": "11111000011",
    "o": "10101011111",
    "d": "11111001100",
    "e": "00111000101",
}


def flipped(word, places):
    return "".join("10"[int(bit)] if at in places else bit for at, bit in enumerate(word))


def test_distance():
    assert hamming.distance("10001001", "10110001") == 3
    assert hamming.code_distance(["0000000000", "0000011111", "1111100000", "1111111111"]) == 5
    assert hamming.code_distance(hamming.encode(f"{n:05b}") for n in range(32)) == 3


def test_the_parity_bit_detects_one_error():
    assert hamming.add_parity("1011010") == "10110100"
    assert hamming.add_parity("1011010", odd=True) == "10110101"
    assert hamming.has_parity("10110100") and hamming.has_parity("10110101", odd=True)
    assert not any(hamming.has_parity(flipped("10110100", {at})) for at in range(8))
    assert hamming.code_distance(hamming.add_parity(f"{n:04b}") for n in range(16)) == 2


def test_check_bits_meet_the_lower_limit():
    assert (hamming.check_bits(7), hamming.check_bits(512)) == (4, 10)
    for m in range(1100):
        least = next(r for r in range(20) if m + r + 1 <= 2**r)
        assert hamming.check_bits(m) == least
        assert hamming.check_size(512 * m) == 512 * least


@pytest.mark.parametrize(("character", "word"), CODEWORDS.items())
def test_the_figures_codewords(character, word):
    bits = f"{ord(character):07b}"
    assert hamming.encode(bits) == word
    assert hamming.decode(word) == bits
    assert hamming.syndrome(word) == 0


@pytest.mark.parametrize("size", [1, 2, 4, 5, 7, 11, 12, 57, 58])
def test_any_one_error_is_found_and_corrected(size):
    bits = "".join(random.Random(size).choices("01", k=size))
    word = hamming.encode(bits)
    for at in range(len(word)):
        assert hamming.syndrome(flipped(word, {at})) == at + 1
        assert hamming.decode(flipped(word, {at})) == bits


def test_two_errors_are_detected_but_not_corrected():
    word = CODEWORDS["H"]
    assert all(hamming.syndrome(flipped(word, pair)) for pair in combinations(range(11), 2))
    with pytest.raises(ValueError, match="more than one error"):
        hamming.decode(flipped(word, {3, 7}))


def test_interleaving_outlasts_a_burst_as_long_as_its_depth():
    text = "Hamming code"
    sent = hamming.interleave([CODEWORDS[character] for character in text])
    assert sent.startswith("011100011110")
    for start in range(len(sent)):
        words = hamming.deinterleave(flipped(sent, range(start, start + 12)), 12)
        assert "".join(chr(int(hamming.decode(word), 2)) for word in words) == text


def test_each_bit_of_a_row_is_a_textbook_codeword():
    data = random.Random(0).randbytes(7 * 512)
    checks = hamming.checks(data)
    for column, bit in [(0, 0), (200, 3), (511, 7)]:
        word = hamming.encode("".join(str(byte >> bit & 1) for byte in data[column::512]))
        assert [int(word[at]) for at in (0, 1, 3, 7)] == [b >> bit & 1 for b in checks[column::512]]


def test_512_rows_need_10_check_rows_and_outlive_a_sector():
    data = random.Random(0).randbytes(512 * 512)
    buffer, checks = bytearray(data), hamming.checks(data)
    assert len(checks) == 10 * 512
    assert hamming.correct(buffer, checks) == 0
    buffer[70_001:70_513] = bytes(byte ^ 0xFF for byte in data[70_001:70_513])
    assert hamming.correct(buffer, checks) == 512
    assert buffer == data


def test_a_syndrome_past_the_end_raises_and_changes_nothing():
    buffer = bytearray(1024)
    buffer[0] = buffer[512] = buffer[9] = 1
    with pytest.raises(ValueError, match="more than one error"):
        hamming.correct(buffer, hamming.checks(bytes(1024)))
    assert sum(buffer) == 3


def test_an_empty_buffer_has_no_checks():
    assert hamming.checks(b"") == b""
    assert hamming.correct(bytearray(), b"") == 0


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: hamming.distance("10", "101"), "differ in length"),
        (lambda: hamming.interleave(["10", "101"]), "differ in length"),
        (lambda: hamming.encode("102"), 'string of "0" and "1"'),
        (lambda: hamming.decode([1, 0, 1]), 'string of "0" and "1"'),
        (lambda: hamming.code_distance(["10", "10"]), "two different words"),
        (lambda: hamming.deinterleave("10101", 2), "do not divide"),
        (lambda: hamming.check_bits(-1), "-1 data bits"),
        (lambda: hamming.correct(bytearray(9), bytes(4)), "1024 bytes of checks, not 4"),
        (lambda: hamming.correct(bytes(9), bytes(1024)), "writable"),
    ],
)
def test_bad_arguments_name_the_cause(call, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call()
