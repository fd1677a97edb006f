"""The manual's pictures: `python -m experiments.figures`."""

import re
from pathlib import Path

from matplotlib.figure import Figure

from oodlo.report.drawing import panels, rendered

DOCS = Path(__file__).parents[1] / "docs"
# For each row of the table that is drawn: its label, and where that lies in each panel, in points.
POINTS = {
    "One network, MSP": ("One network, MSP", (7, -3), (7, -3)),
    "One network, hybrid": ("One network, hybrid", (7, -3), (-4, 9)),
    "Five plain networks, hybrid": ("Five plain networks, hybrid", (7, -1), (7, -3)),
    "The paper's method": ("The paper's method", (7, -5), (-40, 8)),
    "`preset=recommended`": ("recommended", (7, 3), (5, -14)),
    "**`preset=scratch`**": ("scratch", (7, -3), (-20, -15)),
}


def quality_against_cost() -> Figure:
    lines = (line.split(" | ") for line in (DOCS / "from-scratch.md").read_text().splitlines())
    rows = {
        first[2:]: [[*map(float, re.findall(r"[\d.]+", cell))] for cell in rest]
        for first, *rest in lines
        if first[2:] in POINTS
    }
    figure, grid = panels(2, 2, (4.6, 3.3))
    plots = [(0, 3, "training", "Near-OOD AUROC ↑", 8.5), (1, 5, "scoring", "Mean FPR@95 ↓", 18)]
    for side, (axes, (cost, quality, what, measure, widest)) in enumerate(zip(grid, plots, strict=True)):
        for colour, (name, (label, *offsets)) in enumerate(POINTS.items()):
            (x,), (y, deviation) = rows[name][cost], rows[name][quality]
            axes.errorbar(x, y, deviation, marker="o", color=f"C{colour}")
            axes.annotate(label, (x, y), offsets[side], textcoords="offset points", color=f"C{colour}")
        axes.set(xlabel=f"Cost of {what}, in networks", ylabel=measure, xlim=(0, widest))
        axes.margins(y=0.12)
    return figure


def method() -> Figure:
    figure, (axes,) = panels(1, 1, (8.6, 2.5))
    classes, parts = ["cat", "dog", "fox", "car", "bus", "van"], [(0, 3), (1, 5), (2, 4)]
    for member, part in enumerate(parts):
        axes.text(0, -member, f"Member {member}", ha="right", va="center")
        for number, name in enumerate(classes):
            box = {"boxstyle": "round,pad=0.5", "color": "#f6b88a" if number in part else "#bcd9f0"}
            axes.text(0.6 + 0.85 * number, -member, name, ha="center", va="center", bbox=box, family="monospace")
        axes.annotate("", (6.4, -1), (5.4, -member), arrowprops={"arrowstyle": "->", "color": "0.4"})
    axes.text(0.3, 0.75, "learns these classes", color="#1f6fb0", weight="bold")
    axes.text(2.7, 0.75, "learns to be unsure of these", color="#c55a11", weight="bold")
    axes.text(
        6.5,
        -1,
        "Their vote gives the class.\n\nTheir mean confidence is the score.\nAn unseen class leaves all unsure.",
        va="center",
    )
    axes.set(xlim=(-1.1, 10.6), ylim=(-2.5, 1.1))
    axes.set_axis_off()
    return figure


if __name__ == "__main__":
    for file, draw in {"quality-cost": quality_against_cost, "method": method}.items():
        (DOCS / "figures" / f"{file}.png").write_bytes(rendered(draw, ["png"])[0])
