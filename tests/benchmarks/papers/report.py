"""The tables and plots that the experiments share."""

from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

IMAGES = Path(__file__).parents[3] / "docs" / "images"
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#555555")

matplotlib.rcParams.update(
    {
        "axes.grid": True,
        "axes.spines.right": False,
        "axes.spines.top": False,
        "axes.titlelocation": "left",
        "axes.titlesize": 10,
        "font.size": 9,
        "grid.color": "#E6E6E6",
        "legend.frameon": False,
    }
)


def table(header, rows):
    print()
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def panels(count, **options):
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    return figure, figure.subplots(1, count, **options)


def save(figure, name):
    figure.savefig(IMAGES / f"{name}.png", dpi=120, metadata={"Software": None})
    print(f"\nDrew docs/images/{name}.png")
