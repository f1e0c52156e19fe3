import itertools

import numpy as np
import pytest

from strew.codec import ErasureCode
from strew.codec.diversity import checksum, is_conserved, recover, total

# The source and the destination of each link. B and C both send and receive.
LINKS = ["AB", "AC", "BC", "BD", "CD", "CB"]
DATA = np.random.default_rng(0).integers(0, 256, (len(LINKS), 200), np.uint8)
CODE = ErasureCode(len(LINKS), 3)


def checksums(code, end, data=DATA, failed=()):
    """What each node forms from its links: end 0 is outbound, and 1 inbound."""
    nodes = {}
    for index, link in enumerate(LINKS):
        if index not in failed:
            nodes.setdefault(link[end], {})[index] = data[index]
    return [checksum(code, links) for links in nodes.values()]


def test_outbound_checksums_sum_to_the_parity():
    assert np.array_equal(total(checksums(CODE, 0)), CODE.encode(DATA))


def test_data_is_conserved_unless_a_link_fails_or_changes():
    outbound = checksums(CODE, 0)
    changed = DATA.copy()
    changed[4, 17] ^= 1
    assert is_conserved(outbound, checksums(CODE, 1))
    assert not is_conserved(outbound, checksums(CODE, 1, failed=[2]))
    assert not is_conserved(outbound, checksums(CODE, 1, changed))


@pytest.mark.parametrize(("kind", "m"), [("xor", 1), ("rs", 3), ("fourier", 3), ("fountain", 3)])
def test_any_m_failures_of_links_and_checksum_rows_are_recovered(kind, m):
    code = ErasureCode(len(LINKS), m, kind)
    for count in range(m + 1):
        for lost in itertools.combinations(range(code.k + m), count):
            failed = [index for index in reversed(lost) if index < code.k]
            failed_parity = [index - code.k for index in lost if index >= code.k]
            outbound = total(checksums(code, 0))
            outbound[failed_parity] = 0
            inbound = checksums(code, 1, failed=failed)
            recovered = recover(code, [outbound], inbound, failed, failed_parity)
            assert np.array_equal(recovered, DATA[failed])


@pytest.mark.parametrize(
    ("named", "message"),
    [
        ([1], "not named as failed"),
        ([], "not named as failed"),
        ([0, 1, 2, 3], "3 checksum rows cannot recover 4 links"),
        ([1, 1], "named twice"),
        ([6], "index 6"),
    ],
)
def test_a_wrong_account_of_the_failures_is_refused(named, message):
    with pytest.raises(ValueError, match=message):
        recover(CODE, checksums(CODE, 0), checksums(CODE, 1, failed=[1, 2]), named)


def test_checksums_must_fit_each_other_and_the_code():
    with pytest.raises(ValueError, match="one shape"):
        total([DATA[:3], DATA[:3, :1]])
    with pytest.raises(ValueError, match="checksums of 3 rows"):
        recover(CODE, [DATA[:2]], [], [0])
    with pytest.raises(ValueError, match="no links"):
        checksum(CODE, {})
