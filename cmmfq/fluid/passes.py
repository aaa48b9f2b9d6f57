"""The stationary law of a stack of layers: a backward pass for Psi, a forward pass for the rest.

Both passes visit only the links that exist, so a model that skips no color takes linear time.
"""

import math
from functools import cached_property

import numpy as np

from ..errors import UnstableError
from ..linalg import gth
from ..linalg.absorbing import RARE, AbsorbingChain, entries
from ..linalg.compiled import Array
from ..linalg.scaled import NOTHING, split
from . import checks
from .graph import disarm_unreachable, order_groups, slices
from .groups import Group
from .layers import Layer, Link, Passage, UnitRate, censor


class Stationary:
    """Solves layers ``0..C``, where ``links[c]`` lists what color c can open.

    Attributes
    ----------
    flow : dict
        For each color that can be reached, the rate at which its up states add fluid; for color 0,
        the boundary mass. The true value is ``flow[c] * 2**exponent[c]``.
    joint : list of ndarray
        The probability of each state of each color, in real time.
    """

    def __init__(self, layers: list[Layer], links: list[list[Link]]) -> None:
        self.layers = layers
        self.links = [[link for link in own if link.enter.any()] for own in links]
        self.psi: dict[int, Array] = {}
        self._passages: dict[int, Passage] = {}
        self._crossings: dict[int, Array] = {}  # of each group, under its lowest color
        self._disarmed: set[int] = set()
        try:
            self.groups = self._backward([0])
        except UnstableError:
            # The fault may lie in states that never occur. That is rare, so it is looked for last.
            self._disarmed = disarm_unreachable(self.layers, self.links)
            if not self._disarmed:
                raise
            self._passages.clear()
            self.groups = self._backward([0])
        self._forward()

    def _backward(self, roots: list[int]) -> list[list[int]]:
        """Solve the colors that these reach, last to first, and return their groups."""
        groups = [group for c in roots for group in order_groups(self.links, c) if group != [0]]
        for colors in reversed(groups):
            c = colors[0]
            if c in self._passages:
                continue
            if len(colors) == 1:
                passage, self._crossings[c] = self._unit_rate(c).solve()
                passages = {c: passage}
            else:
                group = Group(colors, self.layers, self.links, self.psi)
                passages, self._crossings[c] = group.solve()
            self._passages.update(passages)
            self.psi.update({c: passage.psi for c, passage in passages.items()})
        return groups

    def _forward(self) -> None:
        generator = self.censored(0)
        checks.one_class(generator, "the background process, seen at level 0,")
        self.flow, self.exponent = {0: gth.stationary(generator)}, {0: 0}
        time = {0: self.flow[0]}
        inflows: dict[int, list[tuple[Array, int]]] = {}
        for colors in [[0], *self.groups]:
            if colors[0]:
                place = slices({c: len(self.layers[c].up) for c in colors})
                top = max(e for c in colors for _, e in inflows.get(c, []))
                inflow = np.zeros(place[colors[-1]].stop)
                for c in colors:
                    for part, exponent in inflows.pop(c, []):
                        inflow[place[c]] += np.ldexp(part, exponent - top)
                flow = inflow @ self._crossings[colors[0]]
                for c in colors:
                    self.flow[c], self.exponent[c] = split(flow[place[c]], top)
                    time[c] = self.flow[c] @ self._passages[c].spread
            for c in colors:
                for link in self.links[c]:
                    part, exponent = split(time[c] @ link.enter, self.exponent[c])
                    inflows.setdefault(link.target, []).append((part, exponent))
        top = max(self.exponent.values())
        time = {c: mass * self.layers[c].real for c, mass in time.items()}
        total = math.fsum(math.ldexp(time[c].sum(), self.exponent[c] - top) for c in time)
        self.joint = [np.zeros(len(layer.labels)) for layer in self.layers]
        for c in time:
            self.exponent[c] = max(self.exponent[c] - top, NOTHING)
            self.flow[c] = self.flow[c] / total
            self.joint[c] = np.ldexp(time[c] / total, self.exponent[c])

    def censored(self, c: int) -> Array:
        """Return the rates of color c with all excursions above it cut out."""
        return censor(self.layers[c], self.links[c], self.psi)

    def _unit_rate(self, c: int) -> UnitRate:
        return UnitRate(c, self.layers[c], self.censored(c))

    def _require_intact(self, c: int) -> None:
        if c in self._disarmed:
            raise UnstableError(
                f"color {c} has states that never occur, and such states do not all drain, so its "
                "matrices are not available; remove those states",
                c,
            )

    def drift(self, c: int) -> float:
        """Return the drift of color c, whether or not it is stable."""
        self._require_intact(c)
        self._backward([link.target for link in self.links[c] if link.target not in self.psi])
        return self._unit_rate(c).drift()

    def passage(self, c: int) -> Passage:
        """Return the solution of color c; a color that cannot be reached is solved on demand."""
        self._require_intact(c)
        if c not in self._passages:
            self._backward([c])
        return self._passages[c]

    def _opens(self, c: int, link: Link) -> Array:
        """Return the block of K from color c to the link's target."""
        return gth.product(self._passages[c].spread, link.enter) if c else link.enter

    def background(self) -> Array:
        """Return the probability of each label."""
        labels = np.concatenate([layer.labels for layer in self.layers])
        return np.bincount(labels + 1, np.concatenate(self.joint))[1:].astype(float)

    @cached_property
    def phases(self) -> dict[int, slice]:
        """The place of each color's up states in `descent`."""
        colors = [c for group in reversed(self.groups) for c in group]
        return slices({c: len(self.flow[c]) for c in colors})

    @cached_property
    def descent(self) -> AbsorbingChain:
        """The chain that walks down through the fluid, and ends after a time equal to the level.

        With h the flow, ``P[level > x] = h exp(K x) w``. K is no sub-generator, but its reversal
        ``S[j, i] = h[i] K[i, j] / h[j]`` is, and ends at the rate at which the boundary feeds j.
        """
        size = sum(len(self.flow[c]) for c in self.phases)
        first = {**{c: place.start for c, place in self.phases.items()}, 0: size}
        start, K = np.zeros(size), []
        for c in first:
            K += [entries(self._opens(c, k), first[c], first[k.target]) for k in self.links[c]]
        for c, place in self.phases.items():
            passage = self._passages[c]
            K.append(entries(checks.off_diagonal(passage.K), first[c], first[c]))
            start[place] = passage.spread @ self.layers[c].real
        flows = np.concatenate([self.flow[c] for c in first])
        exponents = np.repeat([self.exponent[c] for c in first], [len(self.flow[c]) for c in first])
        start = np.ldexp(start * flows[:size], exponents[:size].astype(np.int32))
        return AbsorbingChain.reversal(K, flows, exponents, start)

    def density(self, stack: list[tuple[int, Array]]) -> Array:
        """Return Theorem 1's density, per state of the top color, of stacks with these colors.

        Each item is a color, from the bottom up, and its amount in each of the stacks.
        """
        count, below = len(stack[0][1]), 0
        rows, exponents = np.tile(self.flow[0], (count, 1)), np.full(count, self.exponent[0])
        for c, amounts in stack:
            links = [link for link in self.links[below] if link.target == c]
            if not links or not self.flow[c].any():
                return np.zeros((count, len(self.layers[stack[-1][0]].labels)))
            kept, flow = (self.flow[c] > RARE).nonzero()[0], self.flow[c] / self.flow[c].max()
            rows = sum(rows @ self._opens(below, link) for link in links)  # type: ignore[assignment]
            shifts = np.frexp(rows.max(axis=1, initial=0.0))[1]
            scaled = np.ldexp(rows[:, kept], -shifts[:, None]) / flow[kept]
            rows = np.zeros_like(rows)
            moved = self._within(c, kept).advance(scaled, amounts, transposed=True)
            rows[:, kept], exponents, below = moved[:, :-1] * flow[kept], exponents + shifts, c
        time = rows @ self._passages[below].spread * self.layers[below].real
        return np.ldexp(time, exponents[:, None])

    def _within(self, c: int, kept: np.ndarray) -> AbsorbingChain:
        """Return the part of `descent` that lies in color c: the reversal of ``K_c``."""
        chain, place = self.descent, self.phases[c]
        low, high = chain.source.searchsorted([place.start, place.stop])
        source, target = chain.source[low:high] - place.start, chain.target[low:high] - place.start
        n, rate = len(self.flow[c]), chain.rate[low:high]
        rates = np.zeros((n, n + 1))
        np.add.at(rates, (source, np.where((target >= 0) & (target < n), target, n)), rate)
        exits = (chain.exits[place] + rates[:, n])[kept]
        return AbsorbingChain.from_dense(gth.restrict(rates, kept, kept), exits, exits)

    def residuals(self) -> dict[str, float]:
        """Put the solution back into its equations; each value is the largest relative miss."""
        riccati = stochastic = 0.0
        for c in self.phases:
            unit, psi = self._unit_rate(c), self.psi[c]
            T, n = unit.rates, unit.n
            out = T.sum(axis=1)
            gain = T[:n, n:] + T[:n, :n] @ psi + psi @ T[n:, n:] + psi @ T[n:, :n] @ psi
            riccati = max(riccati, mismatch(gain, (out[:n, None] + out[n:]) * psi))
            stochastic = max(stochastic, mismatch(psi.sum(axis=1), np.ones(n)))
        # An up state is entered as often as it is left, whatever the level.
        gains = [mass * 0 for mass in self.joint]
        losses = list(gains)
        for c in self.flow:
            layer, own = self.layers[c], checks.off_diagonal(self.layers[c].generator)
            time = self.flow[c] @ self._passages[c].spread if c else self.flow[0]
            time = np.ldexp(time, self.exponent[c])
            gains[c] = gains[c] + time @ own
            losses[c] = time * (own.sum(axis=1) + sum(k.enter.sum(axis=1) for k in self.links[c]))
            for link in self.links[c]:
                gains[link.target][self.layers[link.target].up] += time @ link.enter
            gains[c][layer.down] = losses[c][layer.down] = 0.0
        boundary = checks.off_diagonal(self.censored(0))
        return {
            "riccati": riccati,
            "psi_row_sums": stochastic,
            "boundary_balance": mismatch(self.flow[0] @ boundary, self.flow[0] * boundary.sum(1)),
            "up_state_balance": max(
                (
                    mismatch(gains[c][self.layers[c].up], losses[c][self.layers[c].up])
                    for c in self.phases
                ),
                default=0.0,
            ),
        }


def mismatch(left: Array, right: Array) -> float:
    """Return the largest relative difference between two arrays, ignoring near underflow."""
    scale = np.maximum(np.maximum(left, right), 1e-280)
    return float((np.abs(left - right) / scale).max(initial=0.0))
