"""Prints the tables of docs/papers.md, and redraws its plots."""

from tests.benchmarks.papers import avalanche, integer_tables, noise_reduction

for experiment in (integer_tables, noise_reduction, avalanche):
    print(f"\n## {experiment.__doc__.splitlines()[0]}")
    experiment.run()
