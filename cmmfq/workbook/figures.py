"""One style for every figure: fit to print, and readable in grey and by the colour-blind."""

from typing import TYPE_CHECKING, Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

if TYPE_CHECKING:
    from cmmfq.baselines.path import SamplePath

__all__ = ["COLORS", "draw_path", "fill", "line", "new", "points"]

# Okabe and Ito's palette. Each color also has a dash, a marker and a hatch, for print in grey.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9")
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (9, 2)), (0, (1, 3)))
_MARKERS = "os^Dv<>"
_HATCHES = ("///", "...", "\\\\\\", "xxx", "---", "ooo", "|||")

_STYLE: dict[Any, Any] = {
    "axes.prop_cycle": cycler(color=COLORS, linestyle=_DASHES),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlesize": "medium",
    "grid.color": "0.9",
    "hatch.linewidth": 0.5,
    "legend.edgecolor": "none",
    "legend.fontsize": "small",
    "legend.handlelength": 3,
    "pdf.fonttype": 42,  # Publishers refuse Matplotlib's default, Type 3 fonts.
}


def new(
    rows: int = 1, columns: int = 1, size: tuple[float, float] | None = None, **options: Any
) -> tuple[Figure, Any]:
    """Like ``pyplot.subplots``, in the workbook's style; ``size`` is in inches."""
    mpl.rcParams.update(_STYLE)
    size = size or (5.6 if columns == 1 else 8.0, 0.8 + 2.6 * rows)
    figure = Figure(figsize=size, layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def line(index: int) -> dict[str, Any]:
    """Options of ``plot`` for curve number ``index``, counted from 0."""
    return {"color": COLORS[index % len(COLORS)], "linestyle": _DASHES[index % len(COLORS)]}


def points(index: int) -> dict[str, Any]:
    """Options of ``plot`` or ``errorbar`` for open markers that go with ``line(index)``."""
    marker = {"marker": _MARKERS[index % len(COLORS)], "markerfacecolor": "none", "markersize": 5}
    return {**line(index), **marker, "linestyle": "none"}


def fill(index: int) -> dict[str, Any]:
    """Options of ``fill_between`` or ``bar`` for a hatched area that goes with ``line(index)``."""
    color = COLORS[index % len(COLORS)]
    pale = tuple(0.7 + 0.3 * np.array(to_rgb(color)))
    hatch = _HATCHES[index % len(COLORS)]
    return {"facecolor": pale, "edgecolor": color, "hatch": hatch, "linewidth": 0}


def draw_path(axes: Axes, path: "SamplePath") -> dict[str, Any]:
    """Draw a sample path as stacked colors, and return its numbers as columns."""
    for color in sorted({layer.color for layer in path.layers}):
        outlines = [
            [(x.times[0], x.bottom), *zip(x.times, x.top, strict=True), (x.times[-1], x.bottom)]
            for x in path.layers
            if x.color == color
        ]
        style: dict[str, Any] = fill(color - 1) | {"linewidth": 0.5, "label": f"color {color}"}
        axes.add_collection(PolyCollection(outlines, **style))
    axes.plot(path.times, path.level, color="black", linestyle="-", linewidth=1.1)
    axes.set(xlabel="time", ylabel="fluid level")
    axes.margins(x=0, y=0.05)
    axes.lines[-1].sticky_edges.y.append(0)
    axes.grid(False)
    return {"time": path.times} | {f"color_{c}": x for c, x in enumerate(path.fluid.T, start=1)}
