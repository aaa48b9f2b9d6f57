"""Families of colored queues for the notebooks. The paper gives no rates for sections 3 to 5."""

import numpy as np

from cmmfq.fluid.colored import Color, ColoredQueue, Switch
from cmmfq.linalg.dense import with_diagonal

__all__ = ["forgetful", "ladder"]

# In both families every color has two up states, which follow one another, and two down states.
_RISE = np.array([[0.0, 2.0], [0.0, 0.0]])
_PEAK = np.array([[0.5, 0.0], [0.5, 1.5]])
_WANDER = np.array([[0.0, 0.4], [0.6, 0.0]])
_START = np.array([[0.5, 0.0], [1.0, 0.5]])


def ladder(colors: int, climb: float, skip: float = 0.0, refill: float = 0.0) -> ColoredQueue:
    """Return a queue in which the fluid climbs from color to color, ever more slowly.

    Parameters
    ----------
    colors : int
        The number of colors.
    climb : float
        Scales the rate at which a color starts the next one.
    skip : float
        The rate of starting a color, relative to that of starting the color below it.
        With 0, no color is skipped (section 5.1).
    refill : float
        Scales the rate at which a falling color starts to rise again. With 0, none does
        (section 5.2).
    """
    switches = []
    for c in range(colors):
        for target in range(c + 1, colors + 1 if skip else c + 2):
            rate = climb * (1 - c / colors) * skip ** (target - c - 1)
            switches.append(Switch(c, target, rate * _START, 0.2 * rate * np.eye(2) if c else None))
    wander = [_WANDER * [[1], [1 + c / colors]] for c in range(1, colors + 1)]
    return _queue(wander, [refill * _START] * colors, switches)


def forgetful(colors: int, memory: float = 1.0) -> ColoredQueue:
    """Return a queue that ignores the color on top while it falls, as in appendix A.

    Parameters
    ----------
    colors : int
        The number of colors.
    memory : float
        A falling queue starts the last color this many times as often when that color is already
        on top. Any value but 1 breaks the appendix's condition.
    """
    start = 0.4 * _START
    switches = [Switch(0, 1, _START)]
    switches += [Switch(c, c + 1, T_pp=2 * _START) for c in range(1, colors)]
    switches += [Switch(c, colors, start) for c in range(1, colors)]
    return _queue([_WANDER] * colors, [0 * start] * (colors - 1) + [memory * start], switches)


def _queue(
    wander: list[np.ndarray], refill: list[np.ndarray], switches: list[Switch]
) -> ColoredQueue:
    """Assemble a queue, with the diagonals that make its rows sum to zero."""
    up, down = np.zeros((2, len(wander) + 1, 2))
    for switch in switches:
        for leaving, rates in [(up, switch.T_pp), (down, switch.T_mp)]:
            leaving[switch.source] += 0 if rates is None else rates.sum(axis=1)

    colors = [
        Color(
            with_diagonal(_RISE, up[c] + _PEAK.sum(1)),
            _PEAK,
            T_mp,
            with_diagonal(T_mm, down[c] + T_mp.sum(1)),
        )
        for c, (T_mm, T_mp) in enumerate(zip(wander, refill, strict=True), start=1)
    ]
    return ColoredQueue(with_diagonal(_WANDER, down[0]), colors, switches)
