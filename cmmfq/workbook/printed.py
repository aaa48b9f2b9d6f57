"""The paper's formulas in plain NumPy and SciPy, for the notebook that puts them to the test.

Nothing here guards against rounding, and some of it is wrong on purpose: use ``solve()`` for work.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import block_diag, solve_sylvester

from cmmfq import CascadeQueue, Color, ColoredQueue, Jump, JumpQueue, LCFSQueue, Switch
from cmmfq.errors import ConvergenceError
from cmmfq.linalg.compiled import Array

__all__ = ["Recipe", "null_vector", "random_queue", "section_6_loss", "section_7_3_law"]


def null_vector(generator: Array) -> Array:
    """The stationary vector of a generator, by an ordinary linear solve."""
    system = np.column_stack([np.ones(len(generator)), generator[:, 1:]])
    return np.linalg.solve(system.T, np.eye(len(generator))[0])


def _riccati(pp: Array, pm: Array, mp: Array, mm: Array) -> Array:
    """Newton's method from zero, which rises to the minimal solution of equation (1)."""
    psi = np.zeros(pm.shape)
    for _ in range(100):
        psi, last = solve_sylvester(pp + psi @ mp, mm + mp @ psi, psi @ mp @ psi - pm), psi
        if not mp.any() or np.abs(psi - last).max() < 1e-10:
            return psi
    raise ConvergenceError("Newton's method did not solve the Riccati equation in 100 steps")


class Recipe:
    """The ingredients of Theorem 1 for a queue with ordered colors and unit rates.

    Attributes
    ----------
    psi, censored : dict
        By color: the solution of (3) or (4), and the generator with higher colors censored.
    p : array
        The solution of (8) that sums to one, so not yet normalised by (9).
    """

    def __init__(self, model: ColoredQueue) -> None:
        self.colors = range(1, len(model.colors) + 1)
        self._model = model
        self._out: list[list[Switch]] = [[] for _ in range(len(model.colors) + 1)]
        for switch in model.switches:
            self._out[switch.source].append(switch)
        self.psi: dict[int, Array] = {}
        self.censored: dict[int, Array] = {}
        for c in reversed(self.colors):
            own = model.colors[c - 1]
            back = self._returns(c)
            pm, mm = own.T_pm + back[: len(own.T_pp)], own.T_mm + back[len(own.T_pp) :]
            self.psi[c] = _riccati(own.T_pp, pm, own.T_mp, mm)
            self.censored[c] = np.block([[own.T_pp, pm], [own.T_mp, mm]])
        self.p = null_vector(model.T0_mm + self._returns(0))

    def _returns(self, b: int) -> Array:
        """The sums over higher colors in (4) and (8): up states first, then down states."""
        m = len(self._model.T0_mm)
        total = np.zeros((self._ups(b) + m, m))
        for c in {switch.target for switch in self._out[b]}:
            total += self.enter(b, c) @ self.psi[c]
        return total

    def _ups(self, c: int) -> int:
        return len(self._model.colors[c - 1].T_pp) if c else 0

    def enter(self, b: int, c: int) -> Array:
        """``T++(b,c)`` on top of ``T-+(b,c)``; for b = c, the color's own two matrices."""
        if b == c:
            return np.vstack([self._model.colors[c - 1].T_pp, self._model.colors[c - 1].T_mp])
        rates = np.zeros((self._ups(b) + len(self._model.T0_mm), self._ups(c)))
        for switch in self._out[b]:
            if switch.target == c:
                rates[: self._ups(b)] += 0.0 if switch.T_pp is None else switch.T_pp
                rates[self._ups(b) :] += 0.0 if switch.T_mp is None else switch.T_mp
        return rates

    def block(self, b: int, c: int) -> Array:
        """Block (b, c) of K in (6), so ``K_c`` for b = c; for b = 0 it is ``T-+(0,c)``."""
        rates, n = self.enter(b, c), self._ups(b)
        return rates[:n] + self.psi[b] @ rates[n:] if b else rates

    def dense(self) -> tuple[Array, Array, Array]:
        """The row of boundary blocks, K, and the vectors ``w_c`` of (11) as columns."""
        T0 = np.hstack([self.block(0, c) for c in self.colors])
        K = np.block([[self.block(b, c) for c in self.colors] for b in self.colors])
        return T0, K, block_diag(*(np.ones((self._ups(c), 1)) for c in self.colors))

    def recursion(self, factor: float = 2.0) -> Array:
        """The law of the top color by section 5.1's recursion; with jumps, ``factor`` is 1."""
        v, weights = factor * self.p, [1.0]
        for c in self.colors:
            v = v @ self.block(c - 1, c) @ np.linalg.inv(-self.block(c, c))
            weights.append(v.sum())
        return np.array(weights) / np.sum(weights)


def random_queue(
    seed: int,
    ups: Sequence[int],
    allowed: Callable[[int, int], bool] = lambda b, c: True,
    push: float = 1.0,
) -> ColoredQueue:
    """A queue with two down states, ``ups[c - 1]`` up states of color c, and random rates.

    Color b (or 0) may start to add color c >= b if ``allowed(b, c)``. ``push`` multiplies each
    color's own ``T-+``; up to 1, the fluid turns down faster than up, so the queue is stable.
    """
    draw, sizes = np.random.default_rng(seed).uniform, [0, *ups]
    colors, switches = [], []
    for b, n in enumerate(sizes):
        T, leaving = draw(0.2, 1.0, (n + 2, n + 2)), np.zeros(n + 2)
        T[:n, n:] += 1
        T[n:, :n] *= push * allowed(b, b) / max(n, 1)
        for c in range(b + 1, len(sizes)):
            rates = draw(0.2, 1.0, (n + 2, sizes[c])) / sizes[c] * allowed(b, c)
            switches.append(Switch(b, c, rates[n:], rates[:n]))
            leaving += rates.sum(axis=1)
        T -= np.diag(T.sum(axis=1) + leaving)
        colors.append(Color(T[:n, :n], T[:n, n:], T[n:, :n], T[n:, n:]))
    return ColoredQueue(colors[0].T_mm, colors[1:], switches)


def section_6_loss(model: LCFSQueue, *, printed: bool) -> Array:
    """The losses of an LCFS queue with one capacity, from the matrices of sections 6 and 7.1.

    As printed, ``T-+`` lists its columns by job type first, and the others by background state.
    """
    D0, D, N = model.arrivals.D0, model.arrivals.D, int(model.thresholds[0])
    same, U = np.eye(len(D0)), block_diag(*(job.U for job in model.services))
    pp, pm = np.kron(same, U), np.kron(same, -U.sum(axis=1, keepdims=True))
    if printed:
        mp = np.hstack([np.kron(Q, job.alpha) for Q, job in zip(D, model.services, strict=True)])
    else:
        mp = np.sum(list(map(np.kron, D, block_diag(*(job.alpha for job in model.services)))), 0)
    colors = [Color(pp, pm, 0 * mp, mm) for mm in [D0] * (N - 1) + [D0 + D.sum(axis=0)]]
    fluid = ColoredQueue(D0, colors, [Switch(c, c + 1, mp) for c in range(N)]).solve()
    offered = np.array([fluid.joint(c)[-len(D0) :] for c in range(N + 1)]) @ D.sum(axis=2).T
    return offered[N] / offered.sum(axis=0)


def section_7_3_law(model: CascadeQueue, *, printed: bool) -> Array:
    """The queue length of a cascade, from the matrices of section 7.3 with a mended diagonal.

    As printed, ``T--(c)`` lists its states by arrival state first, and the others by queue length.
    """
    D0, (D1,), N = model.arrivals.D0, model.arrivals.D, model.capacity
    m, first, arrive = len(D0), np.diag(np.eye(N)[0]), np.eye(N, k=1)
    arrive[-1, -1] = 1.0
    busy, same = np.kron(D0, np.eye(N)) + np.kron(D1, arrive), np.eye(m * N)
    if not printed:
        busy = np.kron(np.eye(N), D0) + np.kron(arrive, D1)
    T_mm = [np.kron(first, D0) - np.kron(np.eye(N) - first, np.eye(m))]
    T_mm += [busy - rate * same for rate in [*model.spawn_rates, 0.0]]
    Q = [np.kron(first, D1) + np.eye(m * N, k=-m), *(rate * same for rate in model.spawn_rates)]
    jumps = [Jump(c, c + 1, Q[c], job) for c, job in enumerate(model.services)]
    fluid = JumpQueue(T_mm, jumps).solve()
    serving = fluid.background - fluid.boundary
    lengths = serving.reshape(m, N).sum(axis=0) if printed else serving.reshape(N, m).sum(axis=1)
    law = np.append(fluid.boundary[:m].sum(), lengths)
    return law / law.sum()
