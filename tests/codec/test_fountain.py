from itertools import islice

import numpy as np
import pytest

from strew.codec.field import multiply
from strew.codec.fountain import (
    Decoder,
    Packet,
    carousel,
    decode,
    ideal_soliton,
    lt_packets,
    random_packets,
    recode,
    robust_soliton,
)


def symbols(k, length=33):
    return np.random.default_rng(k).integers(256, size=(k, length), dtype=np.uint8)


def packet(vector, source):
    return Packet(vector, multiply(np.array([vector], np.uint8), source)[0])


def packets_needed(supply):
    taken = []
    decode(taken.append(each) or each for each in supply)
    return len(taken)


def test_the_papers_example_peels_in_the_papers_order():
    decoder = Decoder(3)
    received = [([1, 0, 0], 1), ([1, 1, 1], 0), ([0, 1, 1], 1), ([1, 1, 0], 1)]
    solved = [decoder.add(Packet(vector, bytes([bit]))) for vector, bit in received]
    assert solved == [[0], [], [], [1, 2]]
    assert decoder.done and decoder.waiting == 0
    assert decoder.result().tolist() == [[1], [0], [1]]


def test_elimination_finishes_when_the_avalanche_stalls():
    source, decoder = symbols(4), Decoder(4)
    for vector in [0, 0, 0, 7], [1, 1, 0, 9], [0, 1, 1, 0], [1, 1, 1, 1]:
        decoder.add(packet(vector, source))
    assert list(decoder.symbols) == [3]
    assert sorted(decoder.eliminate()) == [0, 1, 2]
    assert np.array_equal(decoder.result(), source)


def test_elimination_short_of_full_rank_gives_what_it_can_and_drops_repeats():
    source, decoder = symbols(3), Decoder(3)
    for vector in [[1, 1, 1], [0, 1, 1]] * 10:
        decoder.add(packet(vector, source))
    assert decoder.eliminate() == [0]
    assert decoder.waiting == 2
    with pytest.raises(ValueError, match="only 1 of 3"):
        decoder.result()
    assert decoder.add(packet([0, 0, 5], source)) == [2, 1]
    assert np.array_equal(decoder.result(), source)


@pytest.mark.parametrize("field", [2, 256])
def test_any_mix_of_adding_and_eliminating_gives_only_right_symbols(field):
    rng = np.random.default_rng(field)
    for _ in range(60):
        k = int(rng.integers(1, 12))
        source, decoder, reported = symbols(k), Decoder(k), []
        while not decoder.done:
            vector = rng.integers(field, size=k) * (rng.random(k) < 0.5)
            reported += decoder.add(packet(vector, source))
            reported += decoder.eliminate() if rng.random() < 0.3 else []
        assert sorted(reported) == list(range(k))
        assert np.array_equal(decoder.result(), source)


@pytest.mark.parametrize(("field", "excess"), [(2, 1.607), (256, 0.004)])
def test_random_packets_need_the_excess_that_theory_gives(field, excess):
    source = symbols(12, 1)
    needed = [packets_needed(random_packets(source, field, seed)) for seed in range(150)]
    assert np.mean(needed) - 12 == pytest.approx(excess, abs=excess / 4 + 0.03)


@pytest.mark.parametrize("k", [1, 2, 300])
@pytest.mark.parametrize("supply", [random_packets, lt_packets])
def test_any_enough_packets_decode(supply, k):
    source = symbols(k)
    assert np.array_equal(decode(islice(supply(source, seed=1), 5, None, 2)), source)


def test_a_lossy_carousel_completes_on_a_later_turn():
    words = [b"one", b"two", b"six", b"ten"]
    assert [each.vector.argmax() for each in islice(carousel(words), 6)] == [0, 1, 2, 3, 0, 1]
    assert decode(islice(carousel(words), 0, None, 3)).tobytes() == b"".join(words)


@pytest.mark.parametrize("field", [2, 256])
def test_packets_recoded_twice_still_decode(field):
    source, rng = symbols(8), np.random.default_rng(0)
    held = list(islice(carousel(source), 8))
    for _ in range(2):
        held = [recode(held, field, rng) for _ in range(20)]
    assert max(each.vector.max() for each in held) < field
    assert max(each.degree for each in held) > 1
    assert np.array_equal(decode(held), source)


def test_soliton_distributions():
    assert ideal_soliton(4) == pytest.approx([0, 1 / 4, 1 / 2, 1 / 6, 1 / 12])
    robust = robust_soliton(10_000, c=0.2, delta=0.05)
    assert robust.sum() == pytest.approx(1)
    # The ripple is 0.2 * ln(200,000) * 100 = 244, which puts the spike at 10,000 / 244.
    assert 10 + robust[10:].argmax() == 41


def test_lt_packets_follow_their_degrees_and_peel_without_elimination():
    source, decoder = symbols(200), Decoder(200)
    supply = list(islice(lt_packets(source, seed=3), 400))
    for each in supply:
        decoder.add(each)
    assert decoder.done and decoder.additions < 200 * 10
    assert np.array_equal(decoder.result(), source)
    assert np.mean([each.degree == 2 for each in supply]) == pytest.approx(
        robust_soliton(200)[2], abs=0.07
    )
    assert {each.degree for each in islice(lt_packets(symbols(3), [0, 0, 1, 0]), 20)} == {2}


def test_a_packet_outlives_the_buffer_that_it_came_in():
    buffer = bytearray(b"\1\0ab")
    received = Packet(memoryview(buffer)[:2], memoryview(buffer)[2:])
    buffer[:] = bytes(4)
    assert (received.vector.tolist(), received.payload.tobytes()) == ([1, 0], b"ab")


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: carousel([]), "one or more symbols"),
        (lambda: carousel([b"a", b"bb"]), "one length"),
        (lambda: random_packets([b"a"], field=16), "2 or 256"),
        (lambda: lt_packets([b"a"], [0.5, 0.5]), "chance of each degree"),
        (lambda: robust_soliton(9, delta=2), "delta"),
        (lambda: recode([]), "one or more packets"),
        (lambda: Packet(np.array([256]), b""), "range"),
        (lambda: decode([]), "no packets"),
        (lambda: decode([Packet([1, 0], b"a")]), "only 1 of 2"),
        (lambda: decode([Packet([1, 0], b"a"), Packet([1], b"a")]), "1 coefficients, not 2"),
        (lambda: decode([Packet([1, 0], b"a"), Packet([0, 1], b"ab")]), "2 bytes, not 1"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
