"""Diversity coding across a network, where no one node sees all the data links.

Each node sums its own links' shares of the parity. A central decoder, given only those
checksums, recovers the links that failed (Ayanoğlu, I, Gitlin and Mazo, eq. 27 to 33).
"""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from strew.codec import field, matrices
from strew.codec.erasure import ErasureCode
from strew.codec.field import Array, Row


def checksum(code: ErasureCode, links: Mapping[int, Row]) -> Array:
    """The m rows that a node forms from the links that it sends, or from those it receives."""
    if not links:
        raise ValueError("a node with no links has no checksum: leave it out")
    matrices.check_indices(list(links), code.k)
    return field.multiply(code.parity_matrix[:, list(links)], list(links.values()))


def total(checksums: Iterable[Array]) -> Array:
    """The sum of checksums. Over all the outbound ones, it is the parity of all the links."""
    terms = list(checksums)
    if len({term.shape for term in terms}) != 1:
        raise ValueError("expected one or more checksums, all of one shape")
    result = terms[0].copy()
    for term in terms[1:]:
        result ^= term
    return result


def is_conserved(outbound: Iterable[Array], inbound: Iterable[Array]) -> bool:
    """Whether what arrived agrees with what was sent."""
    return not total([*outbound, *inbound]).any()


def recover(
    code: ErasureCode,
    outbound: Iterable[Array],
    inbound: Iterable[Array],
    failed: Sequence[int],
    failed_parity: Sequence[int] = (),
) -> Array:
    """The data of the failed links, which the inbound checksums leave out.

    The checksum rows in `failed_parity` were lost too, and what they hold is ignored.
    """
    matrices.check_indices(failed, code.k)
    matrices.check_indices(failed_parity, code.m)
    if len(set(failed)) != len(failed):
        raise ValueError("a failed link is named twice")
    lines = [line for line in range(code.m) if line not in failed_parity]
    if len(failed) > len(lines):
        raise ValueError(f"{len(lines)} checksum rows cannot recover {len(failed)} links")
    imbalance = total([*outbound, *inbound])
    if imbalance.ndim != 2 or len(imbalance) != code.m:
        raise ValueError(f"expected checksums of {code.m} rows, got shape {imbalance.shape}")

    # The imbalance is the parity of the failed links alone.
    shares = code.parity_matrix[lines][:, list(failed)]
    inverse = field.solve(shares[: len(failed)], np.eye(len(failed), dtype=np.uint8))
    data = field.multiply(inverse, imbalance[lines[: len(failed)]])
    if not np.array_equal(field.multiply(shares, data), imbalance[lines]):
        raise ValueError("the checksums disagree: a link that is not named as failed is wrong")
    return data
