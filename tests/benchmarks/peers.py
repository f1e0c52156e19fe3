"""The headline tables and their chart: Strew beside SeaweedFS and ISA-L."""

import itertools
import statistics

from matplotlib.figure import Figure

from tests.benchmarks import codec, seaweedfs
from tests.benchmarks.harness import table

OURS, THEIRS = "#2f6fde", "#b8bec9"
BACKING = {"facecolor": "white", "edgecolor": "none", "pad": 1}


def report(chart):
    coding, serving = codec.measure(), seaweedfs.measure()
    draw(chart, serving, [row for row in coding if row["match"] == "best"])
    return f"{serving_table(serving)}\n\n{coding_table(coding)}"


def serving_table(results):
    rows = [
        [
            row["case"],
            *(f"{row[name]:,.0f} {row['unit']}" for name in ("Strew", "SeaweedFS")),
            f"**{row['Strew'] / row['SeaweedFS']:.2f}**",
        ]
        for row in results
    ]
    return table(["Serving", "Strew, 4+2, synced", "SeaweedFS, one copy", "Ratio"], rows)


def coding_table(results):
    columns = {
        f"{operation.capitalize()}, {kernel}": list(rows)
        for (kernel, operation), rows in itertools.groupby(
            results, lambda row: (row["kernel"], row["operation"])
        )
    }
    rows = [
        [shape_of(cases[0]), *(f"{case['strew']:.0f} ({case['ratio']:.2f})" for case in cases)]
        for cases in zip(*columns.values(), strict=True)
    ]
    means = (statistics.geometric_mean(row["ratio"] for row in rows) for rows in columns.values())
    rows.append(["Geometric mean", *(f"**{mean:.2f}**" for mean in means)])
    return table(["Coding: GB/s (ratio to ISA-L)", *columns], rows)


def shape_of(row):
    return f"{row['shape']}, {row['shard_bytes'] >> 10} KiB"


def draw(path, serving, coding):
    panels = {
        "Serving, against SeaweedFS at one copy": {
            row["case"]: row["Strew"] / row["SeaweedFS"] for row in serving
        },
        **{
            f"{operation.capitalize()}, against ISA-L": {
                shape_of(row): row["ratio"] for row in coding if row["operation"] == operation
            }
            for operation in ("encode", "reconstruct")
        },
    }
    figure = Figure(figsize=(11, 3), layout="constrained")
    for axes, (title, ratios) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        bars = axes.barh(list(ratios), list(ratios.values()), height=0.62, color=OURS)
        axes.bar_label(bars, fmt="%.2f×", padding=3, fontsize=9, bbox=BACKING)
        axes.axvline(1, color=THEIRS, linewidth=1.5)
        axes.set_xlim(0, 1.22 * max(1, *ratios.values()))
        axes.set_xticks([0, 1], ["0", "level"])
        axes.set_title(title, fontsize=10, loc="left")
        axes.invert_yaxis()
        axes.tick_params(length=0, labelsize=9)
        axes.spines[:].set_visible(False)
    figure.savefig(path, dpi=110)
