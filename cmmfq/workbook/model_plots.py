"""Pictures of a solved model and of a sweep."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cmmfq.design.sweeps import Sweep, label
from cmmfq.errors import ModelError
from cmmfq.workbook import figures

__all__ = ["plot_solution", "plot_sweep"]

_MOST_CURVES = 7  # the style has this many that can be told apart


def check_path(path: str | os.PathLike[str]) -> None:
    """Refuse a name that a figure cannot be saved under, before the work is done."""
    if Path(path).suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ModelError(f"{path}: a plot's name must end in .png, .pdf or .svg")
    if not Path(path).parent.is_dir():
        raise ModelError(f"{path}: there is no folder {Path(path).parent}")


def _saved(figure: Figure, path: str | os.PathLike[str] | None) -> Figure:
    if path is not None:
        check_path(path)
        figure.savefig(path, dpi=150)
    return figure


def tail_points(level: Any) -> np.ndarray:
    """Return levels that span the first four decades of a distribution's tail."""
    above = float(level.sf(0))
    return np.linspace(0, float(level.isf(1e-4 * above)) if above > 1e-300 else 1, 97)


def _overlay(axes: Axes, x: Any, estimate: Any, shown: Any = slice(None)) -> None:
    value, half_width = (np.atleast_1d(a)[shown] for a in (estimate.value, estimate.half_width))
    seen = (value > 0) & np.isfinite(half_width)
    axes.errorbar(x[seen], value[seen], half_width[seen], label="simulated", **figures.points(1))


def _scale(axes: Axes, values: Any) -> None:
    positive = np.asarray(values)[np.asarray(values) > 0]
    if not positive.size:
        axes.set_ylim(-0.02, 1)
    elif positive.max() > 100 * positive.min():
        axes.set_yscale("log", nonpositive="mask")


def _masses(axes: Axes, values: Any, estimate: Any, xlabel: str, ylabel: str) -> None:
    values = np.atleast_1d(values)
    x = np.arange(len(values))
    _scale(axes, values)
    if len(values) > 40:
        axes.plot(x, values, label="solved", **figures.line(0))
    elif axes.get_yscale() == "log":  # a bar would have no base to stand on
        axes.plot(x, values, "o", markersize=4, label="solved", color=figures.COLORS[0])
    else:
        axes.bar(x, values, 0.6, label="solved", **figures.fill(0))
    if estimate is not None:
        shown = x[:: 1 + len(x) // 41]
        _overlay(axes, shown, estimate, shown)
    axes.set(xlabel=xlabel, ylabel=ylabel)
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))


def _queue_length(axes: Axes, solution: Any, simulation: Any) -> None:
    law = solution.queue_length
    last = int(law.isf(1e-12))
    n = np.unique(np.linspace(0, last, 2000).astype(int))
    axes.plot(n, law.pmf(n), label="solved", marker="." if last < 40 else "", **figures.line(0))
    if simulation is not None:
        seen = min(last + 1, len(simulation.queue_length.value))
        shown = np.arange(0, seen, 1 + last // 30)
        _overlay(axes, shown, simulation.queue_length, shown)
    _scale(axes, law.pmf(n))
    axes.set(xlabel="queue length n", ylabel="P[n jobs]")
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


def plot_solution(
    solution: Any,
    path: str | os.PathLike[str] | None = None,
    *,
    simulation: Any = None,
    levels: Any = None,
) -> Figure:
    """Draw queue length and loss, or the level's tail and the top color (or the state).

    Parameters
    ----------
    solution : the result of ``model.solve()``
    path : str or path, optional
        Where to save the figure: a .png, .pdf or .svg file.
    simulation : the result of ``model.simulate()``, optional
        Laid over the solution, with its confidence intervals. An estimate without one is left out.
    levels : array_like, optional
        The ``levels`` that the simulation of a fluid queue was given.
    """
    if hasattr(solution.model, "capacity"):
        figure, left = figures.new()  # a cascade has one loss probability: no need for a panel
        _queue_length(left, solution, simulation)
        left.set_title(f"loss probability {solution.loss:.3g}")
    elif hasattr(solution, "queue_length"):
        figure, (left, right) = figures.new(1, 2)
        _queue_length(left, solution, simulation)
        _masses(
            right, solution.loss, simulation and simulation.loss, "job type", "loss probability"
        )
        if len(solution.loss) <= 4:
            names = [f"{k}: {loss:.2g}" for k, loss in enumerate(solution.loss)]
            right.set_xticks(range(len(names)), names)
            right.set_xlim(-0.6, len(names) - 0.4)
    else:
        figure, (left, right) = figures.new(1, 2)
        x = tail_points(solution.level)
        tail = solution.level.sf(x)
        left.plot(x, tail, label="solved", **figures.line(0))
        if levels is not None:
            _overlay(left, np.asarray(levels), simulation.level_sf)
        _scale(left, tail)
        left.set(xlabel="fluid level x", ylabel="P[level > x]")
        colored = hasattr(solution, "top_color")
        name, title = ("top_color", "top color (0: empty)") if colored else ("background", "state")
        _masses(
            right, getattr(solution, name), getattr(simulation, name, None), title, "probability"
        )
    if simulation is not None:
        left.legend()
    return _saved(figure, path)


def plot_sweep(table: Sweep, path: str | os.PathLike[str] | None = None) -> Figure:
    """Draw each column of a sweep against its first field, a curve per setting of the others.

    Parameters
    ----------
    table : Sweep
        Failed points leave gaps.
    path : str or path, optional
        Where to save the figure: a .png, .pdf or .svg file.
    """
    first = next((field for field, values in table.grid.items() if len(values) > 1), None)
    first = first or next(iter(table.grid))
    others = [field for field in table.grid if field != first]
    curves: dict[str, list[dict[str, Any]]] = {}
    for row in table.rows:
        curves.setdefault(", ".join(f"{f} = {label(row[f])[:30]}" for f in others), []).append(row)
    # A plot of every curve and column of a large sweep would be unreadable; its title says so.
    names, columns = list(curves), table.columns[len(table.grid) : -1]
    picked = np.unique(np.linspace(0, len(names) - 1, _MOST_CURVES).round().astype(int))
    panels = columns[:12]
    across = 1 if len(panels) == 1 else 2
    figure, grid = figures.new(-(-len(panels) // across), across, squeeze=False)
    if len(picked) < len(names) or len(panels) < len(columns):
        figure.suptitle(
            f"{len(picked)} of {len(names)} settings and {len(panels)} of {len(columns)} columns",
            fontsize="medium",
        )
    values = table.grid[first]
    numeric = all(isinstance(x, int | float | np.number) and np.isfinite(x) for x in values)
    for axes, column in zip(grid.flat, panels, strict=False):
        for index, name in enumerate(names[k] for k in picked):
            rows = sorted(curves[name], key=lambda row: row[first]) if numeric else curves[name]
            x = [row[first] if numeric else label(row[first]).replace("$", r"\$") for row in rows]
            style = figures.points(index) | figures.line(index) | {"markevery": 1 + len(x) // 25}
            axes.plot(x, [row[column] for row in rows], label=name.replace("$", r"\$"), **style)
        if not (table[column] < 0).any():
            _scale(axes, table[column])
        if numeric and min(values) > 0 and np.median(values) < 0.1 * max(values):
            axes.set_xscale("log")
        elif all(isinstance(x, int) for x in values):
            axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
        axes.set(xlabel=first, ylabel=column)
    for axes in grid.flat[len(panels) :]:
        axes.remove()
    if others:
        handles = grid[0, 0].get_legend_handles_labels()
        figure.legend(*handles, loc="outside lower center", ncols=max(1, 3 // len(others)))
    return _saved(figure, path)
