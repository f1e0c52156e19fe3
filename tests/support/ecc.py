"""The stored checks, computed the slow way from docs/shard-ecc.md, and ways to damage them."""

from itertools import count

MODULUS = 2**32 - 1


def plain_integer_checks(data, coefficients):
    words = [int.from_bytes(data[at : at + 4], "little") for at in range(0, len(data), 4)]
    group_size = 16 * len(coefficients)
    checks = b""
    for start in range(0, len(words), group_size):
        group = words[start : start + group_size]
        for lane in range(min(16, len(group))):
            total = sum(c * word for c, word in zip(coefficients, group[lane::16], strict=False))
            checks += (total % MODULUS).to_bytes(4, "little")
    return checks


def plain_hamming_checks(data):
    positions = (position for position in count(3) if position.bit_count() > 1)
    rows = {
        next(positions): int.from_bytes(data[at : at + 512], "little")
        for at in range(0, len(data), 512)
    }
    checks = b""
    for bit in range(max(rows, default=0).bit_length()):
        total = 0
        for position, row in rows.items():
            total ^= row if position >> bit & 1 else 0
        columns = total.to_bytes(512, "little")
        checks += bytes(columns[(len(data) + at) % 512] for at in range(512))
    return checks


def codeword_offsets(length, codeword, words=64):
    """Where a codeword's words start, in `length` bytes followed by their checks. Check last."""
    group, lane = divmod(codeword, 16)
    start = group * 64 * words
    return [*range(start + 4 * lane, min(start + 64 * words, length), 64), length + 4 * codeword]


def in_class_bits(rng, kind, offsets):
    """The numbers of some bits of one codeword, which together are a pattern of the class."""
    if kind == "burst-random":
        kind = rng.choice(["burst", "random"])
    if kind == "double":
        return {8 * rng.choice(offsets) + rng.randrange(32) for _ in range(2)}
    word = 8 * rng.choice(offsets)
    if kind == "random":
        return {word + bit for bit in rng.sample(range(32), rng.randint(1, 3))}
    start = word + rng.randrange(28)
    return set(rng.sample(range(start, start + 5), rng.randint(1, 5)))


def force_bits(frame, bits, value):
    for bit in bits:
        at, mask = bit // 8, 1 << bit % 8
        frame[at] = frame[at] | mask if value else frame[at] & ~mask


def damage_codeword(rng, kind, frame, length, codeword, value, words=64):
    """Forces an in-class pattern of bits to `value`, 0 or 1."""
    offsets = codeword_offsets(length, codeword, words)
    # A last word may be cut short, and what follows it belongs to another codeword.
    whole = [offset for offset in offsets if not length - 4 < offset < length]
    force_bits(frame, in_class_bits(rng, kind, whole), value)
