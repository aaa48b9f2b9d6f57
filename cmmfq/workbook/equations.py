"""The paper's matrices and equations, written out plainly so that notebooks can check the solver.

All of it is for the paper's setting: ordered colors, shared down states and speeds of 1.
"""

import itertools
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from cmmfq.fluid.classic import FluidQueue
from cmmfq.fluid.colored import ColoredQueue
from cmmfq.fluid.colored_solution import ColoredSolution

__all__ = ["as_classic", "big_K", "stationary_residuals", "switch_rates", "unit_rate_blocks"]

# Section 9 numbers the equations of two colors one by one; appendix B numbers them by kind.
_SECTION_9 = {
    (27, 2, 2): "(14) falling, color 2 on top",
    (28, 2, 2): "(15) rising, color 2 on top",
    (27, 1, 1): "(16) falling, color 1 on top",
    (28, 1, 1): "(17) rising, color 1 on top",
    (29, 0, 0): "(18) empty",
    (30, 1, 2): "(19) color 2 starts on color 1",
    (31, 0, 2): "(20) color 2 starts from empty",
    (31, 0, 1): "(21) color 1 starts from empty",
}
_APPENDIX_B = {
    27: "(27) falling",
    28: "(28) rising",
    29: "(29) empty",
    30: "(30) a color starts on another",
    31: "(31) a color starts from empty",
}


def unit_rate_blocks(model: FluidQueue) -> tuple[np.ndarray, ...]:
    """Return ``T++, T+-, T-+, T--`` per unit of fluid moved, with resting states censored."""
    Q, moves = model.generator, model.rates != 0
    rest = np.linalg.solve(-Q[~moves][:, ~moves], Q[~moves][:, moves])
    T = (Q[moves][:, moves] + Q[moves][:, ~moves] @ rest) / np.abs(model.rates[moves, None])
    up = model.rates[moves] > 0
    return T[up][:, up], T[up][:, ~up], T[~up][:, up], T[~up][:, ~up]


def switch_rates(model: ColoredQueue, source: int, target: int) -> tuple[np.ndarray, np.ndarray]:
    """Return ``T++`` and ``T-+`` from one color to another, with zeros where the model has none."""
    ups = [0, *(len(color.T_pp) for color in model.colors)]
    T_pp, T_mp = np.zeros((ups[source], ups[target])), np.zeros((len(model.T0_mm), ups[target]))
    for switch in model.switches:
        if (switch.source, switch.target) == (source, target):
            T_pp += 0 if switch.T_pp is None else switch.T_pp
            T_mp += 0 if switch.T_mp is None else switch.T_mp
    return T_pp, T_mp


def _block_row(model: ColoredQueue, c: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the rates from the up states, and the down states, of color c to all up states."""
    T_pp, T_mp = zip(
        *(
            (color.T_pp, color.T_mp) if k == c else switch_rates(model, c, k)
            for k, color in enumerate(model.colors, start=1)
        ),
        strict=True,
    )
    return np.hstack(T_pp), np.hstack(T_mp)


def big_K(model: ColoredQueue, solution: ColoredSolution) -> tuple[np.ndarray, np.ndarray]:
    """Return the row of boundary blocks ``T0``, and equation (6)'s K as one dense matrix."""
    rows = [_block_row(model, c) for c in range(len(model.colors) + 1)]
    K = [T_pp + solution.psi(c) @ T_mp for c, (T_pp, T_mp) in enumerate(rows) if c]
    return rows[0][1], np.vstack(K)


def as_classic(model: ColoredQueue) -> FluidQueue:
    """Return appendix A's classic queue, which always falls as if color 1 were on top."""
    rows = [_block_row(model, c) for c in range(len(model.colors) + 1)]
    T_pp, T_pm = np.vstack([row[0] for row in rows]), np.vstack([c.T_pm for c in model.colors])
    generator = np.block([[T_pp, T_pm], [rows[1][1], model.colors[0].T_mm]])
    boundary = np.block([[T_pp, T_pm], [rows[0][1], model.T0_mm]])
    return FluidQueue(generator, [1] * len(T_pp) + [-1] * len(model.T0_mm), boundary)


def stationary_residuals(
    model: ColoredQueue,
    boundary: np.ndarray,
    density: Callable[[np.ndarray], np.ndarray],
    amounts: ArrayLike,
) -> dict[str, float]:
    """Put a candidate law into the stationary equations of section 9, or of appendix B.

    The law is a black box: it is differentiated numerically, and Psi and K are never seen.

    Parameters
    ----------
    model : ColoredQueue
        Gives the rates in the equations.
    boundary : array
        The candidate's mass at level 0.
    density : function
        From a vector of amounts to the candidate's density in the top color's up and down states.
    amounts : array_like, shape (C,) or (points, C)
        Positive amounts. Each row is tried with every subset of the colors present.

    Returns
    -------
    dict
        For each equation, the largest gap between its sides, relative to its largest term.
    """
    C, m = len(model.colors), len(model.T0_mm)
    unit = np.vstack([np.zeros(C), np.eye(C)])
    fastest = max(np.abs(T).max() for color in model.colors for T in (color.T_pp, color.T_mm))
    step, film = 1e-5 / fastest, 1e-14 / fastest  # A film of fluid stands for the limit 0+.
    worst: dict[str, float] = {}

    def record(equation: int, c: int, k: int, *terms: np.ndarray) -> None:
        name = _SECTION_9[equation, c, k] if C == 2 else _APPENDIX_B[equation]
        gap = np.abs(np.sum(terms, axis=0)).max() / (np.abs(terms).max() or 1.0)
        worst[name] = float(np.maximum(worst.get(name, 0.0), gap))

    for row, present in itertools.product(np.atleast_2d(amounts), np.ndindex((2,) * C)):
        x = row * present
        c = int(np.flatnonzero(x)[-1]) + 1 if x.any() else 0
        up, down = np.split(density(x) if c else boundary, [-m])
        uncovered = np.zeros(m)
        for k in range(c + 1, C + 1):
            born, dying = np.split(density(x + film * unit[k]), [-m])
            T_pp, T_mp = switch_rates(model, c, k)
            record(30 if c else 31, c, k, -born, up @ T_pp, down @ T_mp)
            uncovered += dying
        if c:
            T, h = model.colors[c - 1], min(step, x[c - 1] / 2)
            slope = (density(x + h * unit[c]) - density(x - h * unit[c])) / (2 * h)
            record(27, c, c, slope[-m:], down @ T.T_mm, up @ T.T_pm, uncovered)
            record(28, c, c, -slope[:-m], down @ T.T_mp, up @ T.T_pp)
        else:
            record(29, 0, 0, down @ model.T0_mm, uncovered)
    return dict(sorted(worst.items()))
