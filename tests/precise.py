"""Answers in high precision, by methods that share nothing with the solvers."""

import mpmath as mp
import numpy as np


def exact_generator(rates):
    """Take the off-diagonal floats as exact, and make each row sum to exactly zero."""
    Q = mp.matrix(np.asarray(rates, dtype=float).tolist())
    for i in range(Q.rows):
        Q[i, i] = -mp.fsum(Q[i, j] for j in range(Q.cols) if j != i)
    return Q


def stationary(Q):
    system = Q.T
    system[Q.rows - 1, :] = mp.ones(1, Q.rows)
    return mp.lu_solve(system, mp.eye(Q.rows)[:, Q.rows - 1])


class Spectral:
    """A classic queue with no zero rate, from the eigenvectors of Q R^-1 (Anick, Mitra, Sondhi).

    P[level > x, state] is a sum of decaying modes, which equals the whole law in up states at 0.
    """

    def __init__(self, generator, rates, digits=120):
        self.digits = digits
        with mp.workdps(digits):
            Q, up = exact_generator(generator), np.flatnonzero(np.array(rates) > 0).tolist()
            self.law = stationary(Q)
            values, left, _ = mp.eig(Q * mp.diag([1 / mp.mpf(r) for r in rates]), left=True)
            modes = sorted(range(Q.rows), key=lambda k: mp.re(values[k]))[: len(up)]
            system = mp.matrix([[left[k, i] for k in modes] for i in up])
            weights = mp.lu_solve(system, mp.matrix([self.law[i] for i in up]))
            self.modes = [(values[k], w * left[k, :]) for k, w in zip(modes, weights, strict=True)]

    def _sum(self, term):
        with mp.workdps(self.digits):
            return float(mp.re(mp.fsum(term(z, row) for z, row in self.modes)))

    def sf(self, x):
        return self._sum(lambda z, row: mp.exp(z * x) * mp.fsum(row))

    def cdf(self, x):
        share = mp.mpf(1)
        return self._sum(lambda z, row: share / len(self.modes) - mp.exp(z * x) * mp.fsum(row))

    def density(self, x):
        states = range(self.law.rows)
        return [self._sum(lambda z, row, i=i: -z * mp.exp(z * x) * row[i]) for i in states]

    def moment(self, k):
        return self._sum(lambda z, row: mp.factorial(k) * mp.fsum(row) / (-z) ** k)


def newton_psis(model, digits=60):
    """Solve equation (4) of a unit-rate colored queue for all colors at once, from zero."""
    with mp.workdps(digits):
        exact = np.vectorize(mp.mpf, otypes=[object])
        shapes = [color.T_pm.shape for color in model.colors]
        cuts = np.cumsum([n * m for n, m in shapes])

        def unpack(x):
            return [p.reshape(s) for p, s in zip(np.split(x, cuts[:-1]), shapes, strict=True)]

        def residual(x):
            psis, parts = unpack(x), []
            for c, (color, psi) in enumerate(zip(model.colors, psis, strict=True), 1):
                n = len(psi)
                T = exact(np.block([[color.T_pp, color.T_pm], [color.T_mp, color.T_mm]]))
                np.fill_diagonal(T, 0)
                out = T.sum(axis=1)
                for switch in (s for s in model.switches if s.source == c):
                    enter = exact(np.vstack([switch.T_pp, switch.T_mp]))
                    out, T[:, n:] = (
                        out + enter.sum(axis=1),
                        T[:, n:] + enter @ psis[switch.target - 1],
                    )
                T -= np.diag(out)
                parts.append(T[:n, n:] + T[:n, :n] @ psi + psi @ (T[n:, n:] + T[n:, :n] @ psi))
            return np.concatenate([part.ravel() for part in parts])

        x = exact(np.zeros(cuts[-1]))
        for _ in range(200):
            # Central differences of a quadratic are exact.
            columns = [(residual(x + e) - residual(x - e)) / 2 for e in np.eye(len(x), dtype=int)]
            step = mp.lu_solve(mp.matrix(np.transpose(columns).tolist()), residual(x).tolist())
            x = x - np.array(step.T.tolist()[0])
            if mp.norm(step) < 1e-30:
                return unpack(x.astype(float))
        raise AssertionError("Newton's method did not converge")
