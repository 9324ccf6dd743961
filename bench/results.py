# SPDX-License-Identifier: MIT
"""Rows of results, as text, JSON and a plot."""

import json
import statistics
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

NBD, ZSWAP = "swap over NBD", "zswap in front of NBD"


@dataclass
class Row:
    """A ratio of two medians, or a figure by itself if there is nothing below."""

    name: str
    above: list[float]
    below: list[float] = field(default_factory=lambda: [1.0])
    at_least: float | None = None
    at_most: float | None = None
    peer: str = ""  # NBD or ZSWAP, if the row is a multiple of that peer's speed
    note: str = ""

    @property
    def value(self) -> float:
        return statistics.median(self.above) / statistics.median(self.below)

    @property
    def spread(self) -> tuple[float, float]:
        return min(self.above) / max(self.below), max(self.above) / min(self.below)

    @property
    def verdict(self) -> str:
        low, high = self.at_least, self.at_most
        if low is not None and high is not None:
            met, target = low <= self.value <= high, f"{low:g} to {high:g}"
        elif low is not None:
            met, target = self.value >= low, f">= {low:g}"
        elif high is not None:
            met, target = self.value <= high, f"<= {high:g}"
        else:
            return ""
        return f"{target} {'met' if met else 'MISSED'}"

    def line(self) -> str:
        spread = "({:.4g} to {:.4g})".format(*self.spread)
        figures = f"{self.value:8.4g} {spread:22} {self.verdict:15}"
        name = f"{self.name}, against zswap" if self.peer == ZSWAP else self.name
        return f"{name:60} {figures} {self.note}"


def mean_row(title: str, rows: list[Row], peer: str, target: float) -> Row:
    """Return the geometric mean against one peer. {} in the title is the count."""
    speedups = [row.value for row in rows if row.peer == peer]
    mean = statistics.geometric_mean(speedups)
    return Row(title.format(len(speedups)), [mean], at_least=target, peer=peer)


def write_json(rows: list[Row], about: dict[str, Any], path: Path) -> None:
    listed = [{**vars(row), "value": row.value, "verdict": row.verdict} for row in rows]
    path.write_text(json.dumps({**about, "rows": listed}, indent=1) + "\n")


def write_plot(rows: list[Row], title: str, path: Path) -> None:
    from matplotlib.figure import Figure

    names = [*dict.fromkeys(row.name for row in rows if row.peer)]
    figure = Figure(figsize=(9, 1.5 + 0.3 * len(names)), layout="constrained")
    axes = figure.subplots()
    for peer, shift in (NBD, -0.15), (ZSWAP, 0.15):
        shown = [row for row in rows if row.peer == peer]
        errors = [[abs(row.value - row.spread[end]) for row in shown] for end in (0, 1)]
        places = [names.index(row.name) + shift for row in shown]
        values = [row.value for row in shown]
        axes.errorbar(values, places, xerr=errors, fmt="o", label=f"against {peer}")
    axes.axvline(1, color="black", linewidth=1)
    axes.set_yticks(range(len(names)), names)
    axes.invert_yaxis()
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set_xlabel("times the peer's speed (median and range)")
    axes.legend(title=title, loc="lower center", bbox_to_anchor=(0.5, 1), ncol=2)
    figure.savefig(path, dpi=90)
