"""Integer asymmetric codes: coefficients and syndromes"""

import textwrap

from strew.codec.integer import IntegerCode, distinct_syndromes, pattern_count, search_coefficients
from tests.benchmarks.papers.report import table

TABLES = {1: "random", 2: "burst", 3: "burst-random", 4: "double"}


def run():
    rows = []
    for number, kind in TABLES.items():
        printed = IntegerCode(kind).coefficients
        found = search_coefficients(kind)
        print(f"\nTable {number}, {kind}, by search from 2:")
        print(textwrap.fill(" ".join(map(str, found))))
        counts = [
            f"{count:,}"
            for k in (32, 64)
            for count in (pattern_count(kind, k), distinct_syndromes(kind, printed[:k]))
        ]
        rows.append([number, f"`{kind}`", "yes" if found == printed else "no", *counts])
    sizes = [f"{what}, k = {k}" for k in (32, 64) for what in ("Patterns", "Syndromes")]
    table(["Table", "Kind", "Search finds it", *sizes], rows)

    misprinted = [395 if c == 305 else c for c in IntegerCode("burst-random").coefficients]
    collisions = pattern_count("burst-random", 64) - distinct_syndromes("burst-random", misprinted)
    print(f"\nTable 3 with 395 for 305, as printed, has {collisions} collisions.")
