"""Colors that open layers on top of each other, whose Psi matrices must be found together.

Newton's method from zero rises to the minimal solution, and loses only one step each time the
distance to instability halves. Its residual cancels, though. So the last steps take their residual
from the subtraction-free solver of one color, and impose ``Psi e = e``, which removes the
eigenvalue that vanishes at the stability boundary.
"""

import graphlib
import itertools

import numpy as np

from ..errors import ConvergenceError, UnstableError
from ..linalg import gth
from ..linalg.compiled import Array
from ..linalg.kronecker import kron
from . import checks
from .layers import MIN_DRIFT, Layer, Link, Passage, UnitRate, censor

MAX_UNKNOWNS = 10_000  # entries of all the Psi matrices of one group
_STEPS = 100


def order_groups(links: list[list[Link]], root: int) -> list[list[int]]:
    """Return the strongly connected groups that ``root`` reaches, each before those it opens."""
    seen, pending = {root}, [root]
    while pending:
        new = {link.target for link in links[pending.pop()]} - seen
        seen |= new
        pending += new
    pairs = [(c, link.target) for c in seen for link in links[c]]
    if all(source < target for source, target in pairs):
        return [[c] for c in sorted(seen)]
    from scipy.sparse import coo_array, csgraph  # slow to import; ordered colors do without

    graph = coo_array((np.ones(len(pairs)), tuple(np.transpose(pairs))), (len(links),) * 2)
    label = csgraph.connected_components(graph, connection="strong")[1]
    members: dict[int, list[int]] = {}
    for c in sorted(seen):
        members.setdefault(label[c], []).append(c)
    sorter = graphlib.TopologicalSorter[int]({group: () for group in members})
    for source, target in pairs:
        if label[source] != label[target]:
            sorter.add(label[target], label[source])
    return [members[group] for group in sorter.static_order()]


def slices(sizes: dict[int, int]) -> dict[int, slice]:
    """Lay parts of these sizes end to end."""
    ends = itertools.accumulate(sizes.values())
    return {c: slice(end - size, end) for (c, size), end in zip(sizes.items(), ends, strict=True)}


class Group:
    """One group's equations. ``psi`` holds the colors it opens, and receives its own."""

    def __init__(
        self, colors: list[int], layers: list[Layer], links: list[list[Link]], psi: dict[int, Array]
    ) -> None:
        self.colors, self.layers, self.links, self.psi = colors, layers, links, psi
        self.shapes = {c: (len(layers[c].up), len(layers[c].down)) for c in colors}
        self.place = slices({c: n * m for c, (n, m) in self.shapes.items()})
        self.size = self.place[colors[-1]].stop
        self.inner = {c: [link for link in links[c] if link.target in self.place] for c in colors}
        checks.limit(f"the number of entries of Psi for {self._name()}", self.size, MAX_UNKNOWNS)

    def solve(self) -> tuple[dict[int, Passage], Array]:
        """Return each color's passage, and ``(-K)^-1`` of the whole group."""
        lost = self._rise()
        if lost > 1e-3:
            raise self._unstable(f"a layer never runs out with probability up to {lost:.3g}")
        passages = self._refine()
        # M counts the layers that one layer opens; the group is stable if they die out.
        place = slices({c: n for c, (n, _) in self.shapes.items()})
        own, opens = np.zeros((2, *[place[self.colors[-1]].stop] * 2))
        for c, passage in passages.items():
            own[place[c], place[c]] = passage.crossings
            for link in self.inner[c]:
                opens[place[c], place[link.target]] += passage.spread @ link.enter
        M = gth.product(own, opens)
        family = gth.unbalanced_inverse(M - np.eye(len(M)))
        if family is None or not family.diagonal().max() < 1 / MIN_DRIFT:
            growth = np.abs(np.linalg.eigvals(M)).max()
            raise self._unstable(f"each layer opens {growth:.9g} more on average, not fewer than 1")
        return passages, gth.product(family, own)

    def _rise(self) -> float:
        """Approach the minimal solution from zero; return the most that a row falls short of 1."""
        x = np.zeros(self.size)
        for _ in range(_STEPS):
            self._store(x)
            lost = max(1 - self.psi[c].sum(axis=1).min() for c in self.colors)
            if lost < 1e-7:
                return lost
            own, cross, residual = self._linearise()
            step = _solve(own, cross, residual)
            # Exact steps are nonnegative, so a negative one is rounding noise.
            if not step.max() > max(1e-10, -2 * step.min()):
                return lost
            x = np.maximum(x + step, 0.0)
        raise ConvergenceError(f"Newton's method did not converge for {self._name()}")

    def _refine(self) -> dict[int, Passage]:
        """Converge to the stochastic solution, in every entry."""
        previous = np.inf
        for _ in range(_STEPS):
            for c in self.colors:
                self.psi[c] /= self.psi[c].sum(axis=1, keepdims=True)
            passages = {c: self._unit(c).solve()._replace(method="newton") for c in self.colors}
            old = np.concatenate([self.psi[c].ravel() for c in self.colors])
            new = np.concatenate([passages[c].psi.ravel() for c in self.colors])
            change = (np.abs(new - old) / np.maximum(new, 1e-290)).max()
            if change < 1e-15 or previous / 2 < change < 1e-12:
                self._store(new)
                return passages
            previous = change
            own, cross, _ = self._linearise(shift=True)
            self._store(np.maximum(new + _solve(own, cross, cross @ (new - old)), new / 16))
        raise ConvergenceError(f"Newton's method did not settle for {self._name()}")

    def _store(self, x: Array) -> None:
        self.psi.update({c: x[self.place[c]].reshape(self.shapes[c]) for c in self.colors})

    def _unit(self, c: int, kill: Array | None = None) -> UnitRate:
        return UnitRate(c, self.layers[c], censor(self.layers[c], self.links[c], self.psi), kill)

    def _linearise(self, shift: bool = False) -> tuple[dict[int, Array], Array, Array]:
        """Return the Jacobian's diagonal blocks by offset, its other entries, and the residual."""
        own, cross, residual = {}, np.zeros((self.size, self.size)), np.zeros(self.size)
        for c, (n, m) in self.shapes.items():
            layer, psi, rows = self.layers[c], self.psi[c], self.place[c]
            lost = [link.enter @ (1 - self.psi[link.target].sum(axis=1)) for link in self.inner[c]]
            unit = self._unit(c, np.sum(lost, axis=0))
            T, ending = unit.generator(), np.vstack([psi, np.eye(m)])
            K, U = T[:n, :n] + psi @ T[n:, :n], T[n:] @ ending
            residual[rows] = (T[:n] @ ending + psi @ U).ravel()
            own[rows.start] = kron(K, np.eye(m)) + kron(np.eye(n), U.T)
            if shift:
                pull = (K.diagonal()[:, None] * psi).reshape(-1, 1)
                own[rows.start] += pull * kron(np.eye(n), np.ones((m, m)))
            lands, spread = np.zeros((len(layer.labels), m)), unit.spread(psi)
            lands[layer.moving], lands[layer.rest] = ending, unit.restart @ ending
            for link in self.inner[c]:
                part = kron(spread @ link.enter, (link.back @ lands).T)
                cross[rows, self.place[link.target]] += part
        return own, cross, residual

    def _name(self) -> str:
        shown = ", ".join(map(str, self.colors[:10]))
        return f"the group of colors {shown}" + ", ..." * (len(self.colors) > 10)

    def _unstable(self, why: str) -> UnstableError:
        return UnstableError(
            f"the queue is unstable: {self._name()} drifts upward as a whole, since {why}; "
            "lower the rates at which these colors open each other",
            self.colors[0],
        )


def _solve(own: dict[int, Array], cross: Array, residual: Array) -> Array:
    """Take a Newton step. Elimination without pivoting keeps structural zeros exactly zero."""
    jacobian = cross.copy()
    for low, part in own.items():
        jacobian[low : low + len(part), low : low + len(part)] = part
    return gth.solve(jacobian, -jacobian.sum(axis=1), residual[:, None])[:, 0]
