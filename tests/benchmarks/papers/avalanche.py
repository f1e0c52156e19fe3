"""Random network coding: avalanche against elimination (Figures 6 and 7)

Nodes lie at random in a unit square, and hear each other within a fixed range. Each tick the
source broadcasts the next symbol of its carousel, and each relay a random XOR of the packets that
it heard in the tick before. Every decoder is given the same packets.
"""

from dataclasses import dataclass
from statistics import fmean

import numpy as np

from strew.codec import field
from strew.codec.fountain import Decoder, carousel, lt_packets, recode
from tests.benchmarks.papers.report import COLOURS, panels, save, table

NETWORKS = 1000
SIZES = (10, 15, 20, 25, 30)
SYMBOLS = (4, 8)
RANGE = 0.4
TURNS = 3  # of the carousel, before the receiver gives up
SOURCE, RECEIVER = 0, 1


@dataclass
class Outcome:
    first: int | None = None  # the tick of the first symbol
    last: int | None = None  # the tick of the last
    additions: int = 0


def random_network(size, rng):
    """Each node's neighbours. Drawn again until a path joins the source to the receiver."""
    while True:
        places = rng.random((size, 2))
        hears = np.linalg.norm(places[:, None] - places, axis=2) < RANGE
        if np.linalg.matrix_power(hears, size)[SOURCE, RECEIVER]:
            np.fill_diagonal(hears, False)
            return [np.flatnonzero(row).tolist() for row in hears]


def arrivals(network, symbols, rng):
    """What the receiver hears, as (tick, packet)."""
    supply, heard, received = carousel(symbols), [[] for _ in network], []
    for tick in range(1, TURNS * len(symbols) + 1):
        relays = [node for node, held in enumerate(heard) if held and node > RECEIVER]
        sent = {SOURCE: next(supply)} | {node: recode(heard[node], 2, rng) for node in relays}
        sent = {node: packet for node, packet in sent.items() if packet.degree}
        heard = [[sent[node] for node in neighbours if node in sent] for neighbours in network]
        received += [(tick, packet) for packet in heard[RECEIVER]]
    return received


def avalanche(received, symbols, finish=False):
    decoder, outcome = Decoder(len(symbols)), Outcome()
    for tick, packet in received:
        decoder.add(packet)
        if finish and len(decoder.symbols) + decoder.waiting >= decoder.k:
            decoder.eliminate()
        if decoder.symbols:
            outcome.first = outcome.first or tick
        if decoder.done:
            assert np.array_equal(decoder.result(), symbols)
            return Outcome(outcome.first, tick, decoder.additions)
    return outcome


def elimination(received, symbols):
    """The paper's rival: wait for k independent packets, and multiply by the inverse (eq. 2)."""
    k, basis, kept = len(symbols), [], []
    for tick, packet in received:
        rest = int.from_bytes(packet.vector)
        for vector in basis:
            rest = min(rest, rest ^ vector)
        if rest:
            basis.append(rest)
            kept.append(packet)
        if len(kept) == k:
            inverse = field.solve(np.array([p.vector for p in kept]), np.eye(k, dtype=np.uint8))
            assert np.array_equal(field.multiply(inverse, [p.payload for p in kept]), symbols)
            return Outcome(tick, tick, np.count_nonzero(inverse) - k)
    return Outcome()


DECODERS = {
    "Avalanche": avalanche,
    "Elimination": elimination,
    "Both": lambda received, symbols: avalanche(received, symbols, finish=True),
}


def simulate(networks=NETWORKS):
    """For each number of symbols, a list of (network size, each decoder's outcome)."""
    trials = {k: [] for k in SYMBOLS}
    for seed in range(networks):
        rng, size = np.random.default_rng(seed), SIZES[seed % len(SIZES)]
        network = random_network(size, rng)
        for k in SYMBOLS:
            symbols = rng.integers(256, size=(k, 16), dtype=np.uint8)
            received = arrivals(network, symbols, rng)
            outcomes = {name: decoder(received, symbols) for name, decoder in DECODERS.items()}
            trials[k].append((size, outcomes))
    return trials


def summary(trials, name):
    """The share decoded; then means over the networks that every decoder decoded."""
    common = [each[name] for _, each in trials if all(one.last for one in each.values())]
    return (
        100 * fmean(bool(each[name].last) for _, each in trials),
        fmean(outcome.first for outcome in common),
        fmean(outcome.last for outcome in common),
        fmean(outcome.additions for outcome in common),
    )


def run():
    trials = simulate()
    table(
        ["Symbols", "Decoder", "Decoded, %", "First symbol", "Last symbol", "Additions"],
        [
            [k, name, *(f"{value:.1f}" for value in summary(trials[k], name))]
            for k in SYMBOLS
            for name in DECODERS
        ],
    )
    decoded = [
        (bool(each["Avalanche"].last), bool(each["Elimination"].last))
        for k in SYMBOLS
        for _, each in trials[k]
    ]
    print(f"\nOnly avalanche decoded: {decoded.count((True, False))} of {len(decoded)} trials.")
    print(f"Only elimination decoded: {decoded.count((False, True))}.")
    plot(trials)
    table(
        ["Symbols", "Decoder", "Packets per symbol", "Additions per symbol"],
        [row for k in (8, 64, 512) for row in lt_costs(k)],
    )


def lt_costs(k, trials=20):
    """Beyond the paper: LT packets straight from the source, at sizes where the work differs."""
    symbols = np.random.default_rng(k).integers(256, size=(k, 16), dtype=np.uint8)
    for name in ("Avalanche", "Elimination"):
        supplies = (enumerate(lt_packets(symbols, seed=seed), 1) for seed in range(trials))
        outcomes = [DECODERS[name](supply, symbols) for supply in supplies]
        packets = fmean(outcome.last for outcome in outcomes)
        additions = fmean(outcome.additions for outcome in outcomes)
        yield [k, name, f"{packets / k:.2f}", f"{additions / k:.1f}"]


def plot(trials):
    titles = ("Networks decoded, %", "Ticks to first symbol", "Ticks to last symbol", "Additions")
    # The curves mostly coincide, so one is drawn wide and pale beneath the other.
    styles = {
        "Avalanche": {"color": COLOURS[0], "linewidth": 4, "alpha": 0.45},
        "Elimination": {"color": COLOURS[1], "marker": "."},
    }
    figure, axes = panels(len(titles))
    for k, line in zip(SYMBOLS, ("-", "--"), strict=True):
        by_size = [[trial for trial in trials[k] if trial[0] == size] for size in SIZES]
        for name, style in styles.items():
            curves = zip(*(summary(group, name) for group in by_size), strict=True)
            for panel, curve in zip(axes, curves, strict=True):
                panel.plot(SIZES, curve, line, label=f"{name}, {k} symbols", **style)
    for panel, title in zip(axes, titles, strict=True):
        panel.set(title=title, xlabel="Nodes", xticks=SIZES, ylim=(0, None))
    axes[0].set_ylim(top=104)
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, handlelength=4
    )
    save(figure, "avalanche")
