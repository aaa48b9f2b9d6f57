"""The response time of an LCFS job, which is the first return of its color.

Moments come from the Taylor series of the colored recursion, and are exact. Probabilities come
from its Laplace transform, inverted by Euler summation (Abate and Whitt, 1995).
"""

import math
from functools import cached_property

import numpy as np

from ..errors import ConvergenceError
from ..fluid import checks
from ..fluid.distributions import CDF, DENSITY, SF, Continuous
from ..linalg.compiled import Array, Indices, kernel
from ..linalg.kronecker import Phases, drain, kron, kronecker_solve, multiply, workspace
from .positions import Band, Positions

_DAMPING = 25.0  # aliasing is exp(-25) = 1e-11, and rounding grows by exp(25 / 4) = 500
_EULER = np.array([math.comb(14, j) for j in range(15)]) / 2**14


@kernel
def _series(
    enter: Array, phases: Phases, G: Array, starts: Array, Z: Array, unit: int
) -> tuple[Array, Indices]:
    """Carry Z, the Taylor coefficients of G in the exponent of a moment, down through a band.

    Returns each position's share of E[T^k] / k!, and its unit of time as a power of two: under
    overload the stays grow geometrically with depth, past the range of a float.
    """
    k, m = len(Z) - 1, Z.shape[1]
    X, work = workspace(phases, Z[0], 2 * m)
    terms, kill = np.zeros((k + 1, len(X), m)), np.zeros(m)
    shares, units = np.zeros(len(G)), np.zeros(len(G) + 1, np.int64)
    units[len(G)] = unit
    for n in range(len(G) - 1, -1, -1):
        drain(phases, G[n], kill, X, work)
        for j in range(k + 1):
            if j > 0:
                X[:] = 0.0
                for i in range(1, j + 1):
                    for row in range(len(X)):
                        for b in range(m):
                            for c in range(m):
                                X[row, c] += Z[i, row % m, b] * terms[j - i, row - row % m + b, c]
                kronecker_solve(phases, G[n], kill, X, work)
            for row in range(len(X)):
                for c in range(m):
                    terms[j, row, c] = X[row, c]
        for j in range(1, k + 1):
            multiply(enter, terms[j], Z[j])
        for a in range(m):
            Z[1, a, a] += math.ldexp(1.0, -unit)
        shift = math.frexp(Z[1].max())[1]
        unit += shift
        for j in range(1, k + 1):
            for a in range(m):
                for b in range(m):
                    Z[j, a, b] = math.ldexp(Z[j, a, b], -j * shift)
        for row in range(len(X)):
            shares[n] += math.ldexp(starts[n, row] * terms[k, row].sum(), -k * shift)
        units[n] = unit
    return shares, units


@kernel
def _transform(
    base: Array, enter: Array, phases: Phases, starts: Array, s: complex, G: Array, kill: Array
) -> tuple[complex, complex]:
    """Carry G and its exit rates down through a band, with time discounted at the rate s.

    Returns the band's shares of E[exp(-s T)] and of one minus that, or NaN where they diverge.
    """
    m = len(G)
    X, work = workspace(phases, G, 2 * m)
    out, lost = np.zeros((m, 2 * m), G.dtype), np.zeros(m, G.dtype)
    done = late = 0j
    for n in range(len(starts) - 1, -1, -1):
        drain(phases, G, kill, X, work)
        for row in range(len(X)):
            for b in range(m):
                if s.imag == 0 and not 0 <= X[row, m + b].real < np.inf:
                    return complex(np.nan), complex(np.nan)
                done += starts[n, row] * X[row, b]
                late += starts[n, row] * X[row, m + b] * kill[b]
        multiply(enter, X, out)
        for a in range(m):
            lost[a] = s
            for b in range(m):
                G[a, b] = base[a, b] + out[a, b]
                lost[a] += out[a, m + b] * kill[b]
        for a in range(m):
            kill[a] = lost[a]
    return done, late


def _linearise(band: Band, Z: Array) -> tuple[Array, Array, Array]:
    """Return ``enter Psi`` and R under the full matrix Z, and I minus the former's derivative."""
    (U, exits, _), m = band.phases, len(Z)
    U = U - np.diag(U.sum(axis=1) + exits)
    time = np.linalg.inv(-kron(U, np.eye(m)) - kron(np.eye(len(U)), Z))
    psi = (time @ kron(exits[:, None], np.eye(m))).reshape(-1, m, m)
    visits = (band.enter @ time).reshape(m, -1, m)
    slope = np.einsum("apb,pcd->adbc", visits, psi).reshape(m * m, m * m)
    return band.enter @ psi.reshape(-1, m), visits.sum(axis=1), np.eye(m * m) - slope


def _fixed_point(band: Band, s: complex) -> tuple[Array, Array]:
    """Return G and its exit rates where no threshold is left, by Newton's method from below."""
    m, scale = len(band.base), np.abs(band.enter).max()
    G, kill, previous = band.base.astype(complex), band.enter.sum(axis=1) + s, np.inf
    for _ in range(100):
        G = checks.off_diagonal(G)
        back, R, jacobian = _linearise(band, G - np.diag(G.sum(axis=1) + kill))
        # The row sums have their own equation, which does not cancel as the diagonal's would.
        miss = checks.off_diagonal(band.base + back - G)
        miss -= np.diag(miss.sum(axis=1) + s + R @ kill - kill)
        step = np.linalg.solve(jacobian, miss.ravel()).reshape(m, m)
        if s.imag == 0 and step.real.min() < -1e-9 * scale:
            break  # real steps only rise, unless the transform diverges
        size = np.abs(step).max() / scale
        if size < 1e-16 or previous / 1.2 < size < 1e-9:
            return G, s * np.linalg.solve(np.eye(m) - R, np.ones(m))
        G, kill, previous = G + step, kill - step.sum(axis=1), size
    return G, np.full(m, complex(np.nan))


class ResponseTime(Continuous):
    """The time that an accepted job of one type stays.

    Moments are exact up to rounding. Probabilities have an absolute error below 1e-8, and far in
    the tail a relative error near 1e-7. A tail whose estimated relative error is above 1e-3 raises
    `ConvergenceError`.
    """

    _positions: Positions
    _type: int
    _throughput: float
    _rtol = 1e-10

    def __init__(self, positions: Positions, type: int, throughput: float) -> None:
        self._set(_positions=positions, _type=type, _throughput=throughput)

    def _starts(self, law: Array) -> list[tuple[Band, slice, Array]]:
        """List the bands from the top, with where our jobs start from each of its queue lengths."""
        return [
            (band, lengths, found @ (band.enter * (band.owner == self._type) / self._throughput))
            for band, lengths, found in self._positions.spans(law)
        ]

    def _moment(self, k: int) -> float:
        at, m = self._positions, len(self._positions.D0)
        Z, unit, total = np.zeros((k + 1, m, m)), 0, 0.0
        Z[1] = np.eye(m)
        if at.tail:
            # Each coefficient is a fixed point, and linear in itself given the earlier ones.
            top, G, Z[1] = at.top, at.G[-1], 0.0
            jacobian = _linearise(top, G - np.diag(G.sum(axis=1)))[2]
            for j in range(1, k + 1):
                known, none = Z.copy(), np.zeros((1, top.enter.shape[1]))
                shift = _series(top.enter, top.phases, at.G[-1:], none, known, 0)[1][0]
                rhs = np.ldexp(known[j], j * shift).ravel()
                Z[j] = np.linalg.solve(jacobian, rhs).reshape(m, m)
        for band, lengths, starts in self._starts(at.mantissas):
            shares, units = _series(band.enter, band.phases, at.after(lengths), starts, Z, unit)
            unit, exponents = int(units[0]), at.exponents[lengths] + k * units[:-1]
            with np.errstate(over="ignore"):
                total += float(np.ldexp(shares, np.clip(exponents, -5000, 5000)).sum())
        if math.isnan(total):
            raise ConvergenceError(f"moment {k} of the response time is out of a float's range")
        return math.factorial(k) * total

    @cached_property
    def _bands(self) -> list[tuple[Band, slice, Array]]:
        return self._starts(self._positions.law)

    def _laplace(self, s: complex) -> tuple[complex, complex, complex]:
        """Return the Laplace transforms of the tail, the cdf and the density."""
        at, s = self._positions, s or 1e-200 + 0j
        if at.tail:
            G, kill = _fixed_point(at.top, s)
        else:
            G, kill = at.top.base.astype(complex), np.full(len(at.D0), s)
        done = late = 0j
        for band, _, starts in self._bands:
            more = _transform(band.base, band.enter, band.phases, starts, s, G, kill)
            done, late = done + more[0], late + more[1]
        return late / s, done / s, done

    @cached_property
    def _chernoff(self) -> tuple[Array, Array]:
        """Exponents up to where E[exp(theta T)] diverges, and its logarithm at each."""

        def generating(theta: float) -> float:
            try:
                return self._laplace(complex(-theta))[2].real
            except (np.linalg.LinAlgError, ZeroDivisionError):
                return math.nan

        low, high = -900.0, math.log2(self._fastest()) + 1
        for _ in range(27):
            middle = (low + high) / 2
            low, high = (middle, high) if generating(2**middle) < 1e300 else (low, middle)
        thetas = 2**low * (1 - 0.7 ** np.arange(24))
        return thetas, np.log([1.0, *map(generating, thetas[1:])])

    def _fastest(self) -> float:
        return max(float(-service.U.min()) for service in self._positions.services)

    def _typical(self) -> float:
        return self._positions.services[self._type].mean()  # the mean stay may be astronomical

    def _invert(self, t: float, what: int, theta: float, floor: float) -> tuple[float, float]:
        """Invert ``exp(theta t) f(t)``, which is nearly flat; return it and its estimated error."""
        terms: list[float] = []
        for count in 2 ** np.arange(4, 14):
            # The trapezoidal rule at half the usual step; its terms alternate in pairs.
            for k in range(len(terms), 2 * (count + len(_EULER))):
                s = complex(_DAMPING / 2, k * math.pi) / (2 * t) - theta
                terms.append((1j ** (k % 4) * self._laplace(s)[what]).real / (1 + (k == 0)))
            scaled = np.reshape(terms, (-1, 2)).sum(axis=1) * (math.exp(_DAMPING / 4) / (2 * t))
            sums = np.convolve(np.cumsum(scaled)[-len(_EULER) - 4 :], _EULER, "valid")
            change, noise = float(np.ptp(sums)), 1e-15 * float(np.abs(scaled).sum())
            if change <= max(1e-10 * abs(sums[-1]), noise, floor):
                return max(float(sums[-1]), 0.0), change + 100 * noise
            if math.isnan(change):
                break
        raise ConvergenceError(f"the response time's transform could not be inverted at {t:g}")

    def _point(self, t: float, what: int) -> float:
        if t == 0 and what != DENSITY:
            return float(what == SF)
        t = max(t, 1e-100 / self._fastest())
        if what == CDF:
            above = self._point(t, SF)
            return 1 - above if above < 0.99 else self._invert(t, CDF, 0.0, 1e-25)[0]
        thetas, logs = self._chernoff
        best = int(np.nanargmin(logs - thetas * t))
        theta, bound = float(thetas[best]), float(logs[best])
        if bound - theta * t < -760:
            return 0.0
        value, error = self._invert(t, what, theta, 0.0)
        if what == SF and error > 1e-3 * value:
            raise ConvergenceError(f"the tail at {t:g} is too small to get from its transform")
        return math.exp(math.log(value) - theta * t) if value else 0.0

    def _at(self, x: Array, what: int) -> Array:
        return np.array([self._point(float(t), what) for t in x])
