"""The paper's recipe as one would first write it: one Bartels-Stewart solve for each color.

Blocks that do not depend on the color are built once.
"""

import numpy as np
from scipy.linalg import block_diag, solve_sylvester

from cmmfq.linalg.compiled import Array

Service = tuple[Array, Array]


def _null_vector(generator: Array) -> Array:
    system = generator.T.copy()
    system[-1] = 1.0
    return np.linalg.solve(system, np.eye(len(system))[-1])


def _jump_blocks(rates: list[Array], services: list[Service]) -> tuple[Array, Array, Array, Array]:
    """Return T-+, T++, T+- and (-K)^-1, with up states in the order (type, state, phase)."""
    same = np.eye(len(rates[0]))
    T_mp = np.hstack([np.kron(Q, alpha) for Q, (alpha, _) in zip(rates, services, strict=True)])
    T_pp = block_diag(*(np.kron(same, U) for _, U in services))
    T_pm = np.vstack([np.kron(same, -U.sum(axis=1, keepdims=True)) for _, U in services])
    inverse = block_diag(*(np.kron(same, np.linalg.inv(-U)) for _, U in services))
    return T_mp, T_pp, T_pm, inverse


def _solve(T_mm: list[Array], blocks: list[tuple[Array, Array, Array, Array]]) -> Array:
    """Return the mass of each color's down states; ``blocks[c]`` adds color c + 1."""
    censored, psis = T_mm[-1], []
    for own, (T_mp, T_pp, T_pm, _) in zip(T_mm[-2::-1], blocks[::-1], strict=True):
        psis.append(solve_sylvester(T_pp, censored, -T_pm))
        censored = own + T_mp @ psis[-1]
    law = [_null_vector(censored)]
    for psi, (T_mp, _, _, inverse) in zip(psis[::-1], blocks, strict=True):
        law.append(law[-1] @ T_mp @ inverse @ psi)
    return np.array(law)


def lcfs_loss(D0: Array, D: list[Array], services: list[Service], thresholds: list[int]) -> Array:
    """Return the loss of each type; thresholds are finite and in falling order."""
    types = range(len(D) + 1)
    silent = [D0 + sum(D[k:]) for k in types]
    blocks = {k: _jump_blocks(D[:k], services[:k]) for k in types[1:]}
    accepted = [sum(n < limit for limit in thresholds) for n in range(thresholds[0] + 1)]
    law = _solve([silent[k] for k in accepted], [blocks[k] for k in accepted[:-1]])
    flows = [law @ rates.sum(axis=1) for rates in D]
    return np.array(
        [flow[n:].sum() / flow.sum() for flow, n in zip(flows, thresholds, strict=True)]
    )


def cascade_law(D0: Array, D1: Array, services: list[Service], spawn: Array, size: int) -> Array:
    """Return the law of the number of level-1 jobs."""
    same, arrive, empty = np.eye(len(D0)), np.eye(size, k=1), np.diag(np.eye(size)[0])
    arrive[-1, -1] = 1.0
    busy, every = np.kron(D0, np.eye(size)) + np.kron(D1, arrive), np.eye(len(D0) * size)
    T_mm = [np.kron(D0, empty) - np.kron(same, np.eye(size) - empty)]
    T_mm += [busy - rate * every for rate in [*spawn, 0.0]]
    rates = [np.kron(D1, empty) + np.kron(same, np.eye(size, k=-1)), *(r * every for r in spawn)]
    law = _solve(T_mm, [_jump_blocks([Q], [s]) for Q, s in zip(rates, services, strict=True)])
    time = np.append(law[0, ::size].sum(), law[1:].sum(axis=0).reshape(-1, size).sum(axis=0))
    return time / time.sum()
