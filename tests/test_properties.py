"""What must hold of every model, tried on random ones that are often sparse and reducible."""

import math

import numpy as np
from cases import close, random_colored, with_diagonal
from hypothesis import given, settings
from hypothesis import strategies as st

import cmmfq as cq

quick = settings(max_examples=40, derandomize=True, deadline=None, database=None)
seeds = st.integers(0, 2**32 - 1)
units = st.floats(-6, 6).map(lambda power: 10**power)


def sparse(rng, *shape):
    return rng.random(shape) * (rng.random(shape) < 0.5)


def chain(rng, n):
    """Every state leads to the last, so there is one closed class; some may be transient."""
    return with_diagonal(sparse(rng, n, n) + np.eye(n, k=1))


def phase_type(rng):
    k = rng.integers(1, 4)
    exits = sparse(rng, k) + np.eye(k)[-1]
    return cq.PhaseType(rng.dirichlet(np.ones(k)), chain(rng, k) - np.diag(exits))


def arrivals(rng, types):
    m = rng.integers(1, 4)
    D = sparse(rng, types, m, m)
    D[:, -1, -1] += 0.1
    return cq.MMAP(chain(rng, m) - np.diag(D.sum(axis=(0, 2))), D)


@st.composite
def classic(draw):
    rng, n = np.random.default_rng(draw(seeds)), draw(st.integers(2, 7))
    generator, rates = chain(rng, n), rng.integers(-2, 3, n) * rng.random(n)
    law = cq.FluidQueue(generator, -np.ones(n)).solve().background
    rates[-1] = -(np.abs(rates) @ law + 0.1) / law[-1]
    return cq.FluidQueue(generator, rates)


@st.composite
def lcfs(draw):
    thresholds = draw(st.lists(st.integers(0, 12) | st.just(math.inf), min_size=1, max_size=3))
    rng, types = np.random.default_rng(draw(seeds)), len(thresholds)
    model = cq.LCFSQueue(arrivals(rng, types), [phase_type(rng) for _ in range(types)], thresholds)
    return model.with_load(draw(st.floats(0.05, 0.95 if math.inf in thresholds else 5)))


@st.composite
def cascade(draw):
    rng, levels = np.random.default_rng(draw(seeds)), draw(st.integers(1, 4))
    services = [phase_type(rng) for _ in range(levels)]
    return cq.CascadeQueue(
        arrivals(rng, 1), services, sparse(rng, levels - 1), draw(st.integers(1, 8))
    )


@quick
@given(classic(), seeds, units)
def test_relabelling_and_the_unit_of_time_change_no_classic_queue(model, seed, unit):
    order = np.random.default_rng(seed).permutation(len(model.rates))
    other = cq.FluidQueue(
        model.generator[order][:, order] * unit, model.rates[order] * unit
    ).solve()
    solution = model.solve()
    close(solution.background.sum(), 1)
    close(solution.background, cq.FluidQueue(model.generator, 0 * order).solve().background)
    close(other.background, solution.background[order])
    close(other.level.sf([0, 1]), solution.level.sf([0, 1]), 1e-10)
    close(other.density(0.5), solution.density(0.5)[order], 1e-10)


@quick
@given(seeds)
def test_one_color_is_the_classic_queue(seed):
    model = random_colored(seed, colors=1)
    (color,), (switch,) = model.colors, model.switches
    T = np.block([[color.T_pp, color.T_pm], [color.T_mp, color.T_mm]])
    n, boundary = len(color.T_pp), T.copy()
    boundary[n:] = np.hstack([switch.T_mp, model.T0_mm])
    colored, plain = model.solve(), cq.FluidQueue(T, [1] * n + [-1, -1], boundary).solve()
    close(colored.psi(1), plain.psi)
    close(colored.background, plain.background)
    close(colored.level.sf([0, 2]), plain.level.sf([0, 2]))


@quick
@given(seeds, st.booleans(), st.permutations([1, 2, 3]))
def test_renaming_colors_changes_nothing(seed, ordered, names):
    model, name = random_colored(seed, ordered=ordered), [0, *names]
    switches = [cq.Switch(name[s.source], name[s.target], s.T_mp, s.T_pp) for s in model.switches]
    colors = [model.colors[names.index(c)] for c in (1, 2, 3)]
    solution, other = model.solve(), cq.ColoredQueue(model.T0_mm, colors, switches).solve()
    close([solution.top_color.sum(), solution.level.cdf(1) + solution.level.sf(1)], 1)
    close(other.top_color[name], solution.top_color)
    close(other.level.moment(2), solution.level.moment(2))
    assert max(solution.residuals().values()) < 1e-13


@quick
@given(lcfs())
def test_lcfs_obeys_little_and_equals_the_general_solver(model):
    solution, general = model.solve(), model.to_jump_queue().solve()
    length, last = solution.queue_length, len(general.top_color) - 1
    present = [
        rate * solution.response_time(i).mean()
        for i, rate in enumerate(solution.throughput)
        if rate
    ]
    close(sum(present), length.mean())
    close(np.append(length.pmf(np.arange(last)), length.sf(last - 1)), general.top_color)
    close(solution.workload.mean(), general.level.mean())
    close(solution.throughput + solution.loss * model.arrivals.rates, model.arrivals.rates)
    assert max(solution.residuals().values()) < 1e-12


@quick
@given(lcfs(), units)
def test_the_unit_of_time_changes_no_loss(model, unit):
    faster = cq.MMAP(model.arrivals.D0 * unit, model.arrivals.D * unit)
    services = [cq.PhaseType(s.alpha, s.U * unit) for s in model.services]
    solution, other = model.solve(), cq.LCFSQueue(faster, services, model.thresholds).solve()
    close(other.loss, solution.loss)
    close(other.workload.mean() * unit, solution.workload.mean())


@quick
@given(cascade())
def test_a_cascade_equals_the_general_solver(model):
    solution, n = model.solve(), np.arange(model.capacity + 1)
    close(solution.queue_length.pmf(n), model.solve(method="general").queue_length.pmf(n))
    assert max(solution.residuals().values()) < 1e-12
