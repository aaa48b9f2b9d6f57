"""The rows of the table: what is compared with what, and the target of each."""

import itertools
import statistics
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from line_solver.lib.thirdparty.butools.mam import fluid as butools
from line_solver.lib.thirdparty.butools.queues.cfcfs import FluidQueue as butools_queue

import cmmfq as cq
from cmmfq.baselines import cascade_qbd
from cmmfq.linalg.doubling import first_return

from . import literal, work
from .measure import Job, allocated, new_process, race


class Row(NamedTuple):
    """One line of the table. ``met`` is None where there is no target."""

    work: str
    measured: str
    target: str = ""
    met: bool | None = None


def _time(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{seconds * 1e3:.3g} ms"


def _against(name: str, ours: Job, theirs: Job, rival: str, target: float | None) -> Row:
    mine, other = race(ours, theirs)
    ratio = other / mine
    text = f"**{ratio:.{1 if ratio < 100 else 0}f}x** {rival} ({_time(mine)}, {_time(other)})"
    return Row(name, text) if target is None else Row(name, text, f"{target}x", ratio >= target)


def _growth(name: str, sizes: list[float], show: Callable[[float], str]) -> Row:
    steps = [b / a for a, b in itertools.pairwise(sizes)]
    text = ", ".join(f"**{step:.1f}x**" for step in steps) + f" ({', '.join(map(show, sizes))})"
    return Row(name, text, "13x a step", max(steps) <= 13)


def _budget(name: str, job: Job, seconds: float, megabytes: int) -> Row:
    taken, peak = race(job)[0], new_process(job)[1] / 1e6
    met = taken <= seconds and peak <= megabytes
    return Row(name, f"**{_time(taken)}, {peak:.0f} MB**", f"{seconds} s, {megabytes} MB", met)


def lcfs() -> Iterator[Row]:
    """Race the LCFS solver against the literal recipe."""
    for name, inputs, target in [
        ("paper's LCFS, thresholds (1000, 950), losses", work.paper_lcfs([1000, 950]), 50),
        (
            "LCFS, 4 states, dense orders 2, 3, 4, thresholds (1000, 900, 800)",
            work.dense_lcfs(),
            10,
        ),
    ]:
        jobs = partial(work.lcfs_loss, *inputs), partial(literal.lcfs_loss, *inputs)
        yield _against(name, *jobs, "literal", target)


def cascade() -> Iterator[Row]:
    """Race the cascade solver against the literal recipe."""
    inputs = work.paper_cascade(7, 100)
    jobs = partial(work.cascade_law, *inputs), partial(literal.cascade_law, *inputs)
    yield _against("paper's cascade, C = 7, N = 100", *jobs, "literal", 50)


def qbd() -> Iterator[Row]:
    """Race the cascade solver against the QBD."""
    inputs = work.paper_cascade(6, 20)
    jobs = (
        partial(work.cascade_law, *inputs),
        lambda: cascade_qbd(work.cascade(*inputs)).queue_length,
    )
    yield _against("paper's cascade, C = 6, N = 20", *jobs, "our QBD", 1000)


def _butools_mean(generator: Any, rates: Any) -> float:
    _, start, K, closing = butools.GeneralFluidSolve(
        np.matrix(generator), np.matrix(np.diag(rates))
    )
    inverse = np.linalg.inv(-K)
    return float((start @ inverse @ inverse @ closing.sum(axis=1)).item())


def classic() -> Iterator[Row]:
    """Race the classic solver, and its doubling alone, against BuTools."""
    for n in (20, 100, 400, 1000):
        inputs = generator, rates = work.dense_classic(n)
        jobs = partial(work.mean_level, *inputs), partial(_butools_mean, *inputs)
        yield _against(f"classic, {n} dense states, mean level", *jobs, "BuTools", 2)
        order, k = np.argsort(-rates), n // 2
        T = np.matrix((generator / np.abs(rates)[:, None])[order][:, order])
        blocks = T[:k, :k], T[:k, k:], T[k:, :k], T[k:, k:]
        ours = partial(first_return, np.asarray(T) - np.diag(np.diag(T)), k)
        theirs = partial(butools.FluidFundamentalMatrices, *blocks, "P", method="ADDA")
        yield _against(f"classic, {n} dense states, Psi alone", ours, theirs, "its ADDA", None)


def scaling() -> Iterator[Row]:
    """Grow each model tenfold, twice."""
    jobs = [
        partial(work.lcfs_loss, *work.paper_lcfs([n, n * 19 // 20])) for n in (10**4, 10**5, 10**6)
    ]
    yield _growth("LCFS, N = 1e4, 1e5, 1e6: time", race(*jobs, agree=False), _time)
    peaks = [allocated(job) / 1e6 for job in jobs]
    yield _growth("LCFS, N = 1e4, 1e5, 1e6: memory", peaks, lambda size: f"{size:.3g} MB")
    yield _budget("LCFS, N = 1e6", jobs[-1], 2, 500)
    for name, chain in [("colored", work.colored_chain), ("jump", work.jump_chain)]:
        times = race(*(partial(chain, count) for count in (100, 1000, 10_000)), agree=False)
        yield _growth(f"general {name} solver, C = 100, 1e3, 1e4", times, _time)
    job = partial(work.cascade_law, *work.paper_cascade(50, 1000))
    yield _budget("cascade, C = 50, N = 1000", job, 10, 500)


def measures() -> Iterator[Row]:
    """Time the workload's tail, unordered colors and the simulator."""
    inputs = work.paper_lcfs([1000, 950])
    (taken,) = race(partial(work.workload_tail, *inputs))
    yield Row("workload tail at 200 points, N = 1000", f"**{_time(taken)}**", "1 s", taken <= 1)
    low, high = race(*(partial(work.recursive_calls, load) for load in (0.5, 0.999)), agree=False)
    text = f"**{high / low:.1f}x** ({_time(high)}, {_time(low)})"
    yield Row("unordered colors, load 0.999 over load 0.5", text, "at most 10x", high <= 10 * low)
    rate = 5 / race(partial(work.lcfs(*inputs).simulate, 5_000_000))[0]
    yield Row("simulation of the paper's LCFS", f"**{rate:.0f}M** events/s", "5M", rate >= 5)


def startup() -> Iterator[Row]:
    """Time a new process, before and after its kernels are compiled."""
    job = partial(work.lcfs_loss, *work.paper_lcfs([1000, 950]))
    with tempfile.TemporaryDirectory() as cache:
        first, _, said = new_process(job, NUMBA_CACHE_DIR=cache)
        later = statistics.median(new_process(job, NUMBA_CACHE_DIR=cache)[0] for _ in range(5))
    yield Row("new process: import, solve row 1", f"**{_time(later)}**", "1.5 s", later <= 1.5)
    met = first <= 30 and "compiling" in said
    yield Row("the same, the first time", f"**{_time(first)}**", "30 s, with a notice", met)


def accuracy() -> Iterator[Row]:
    """Compare with BuTools: errors against closed forms, and agreement on the delay."""
    from scipy.stats import binom

    k = np.arange(101)
    generator = np.diag((100 - k[:-1]) * 0.4, 1) + np.diag(k[1:], -1)
    generator -= np.diag(generator.sum(axis=1))
    exact = binom.pmf(k, 100, 0.4 / 1.4)
    mass, start, K, closing = butools.GeneralFluidSolve(
        np.matrix(generator), np.matrix(np.diag(k - 66.666))
    )
    laws = cq.FluidQueue(generator, k - 66.666).solve().background, mass - start @ K.I @ closing
    ours, theirs = (np.abs(law / exact - 1).max() for law in laws)
    text = f"**{ours:.0e}** (BuTools {theirs:.0e})"
    yield Row(
        "100 on-off sources, worst relative error of the background", text, "1e-12", ours <= 1e-12
    )
    generator, rates = work.dense_classic(6)
    service, times = np.abs(rates) + np.arange(6) / 4, np.array([0.1, 1.0, 5.0])
    delay = cq.FluidQueue(generator, rates).solve().delay(service + rates, service)
    matrices = map(np.matrix, [generator, np.diag(service + rates), np.diag(service)])
    gap = np.abs(delay.cdf(times) / butools_queue(*matrices, "stDistr", times) - 1).max()
    yield Row("delay cdf, relative difference from BuTools", f"**{gap:.0e}**", "1e-9", gap <= 1e-9)


# The first four race a baseline that uses BLAS, so they are run with default threads as well.
GROUPS = [lcfs, cascade, qbd, classic, scaling, measures, startup, accuracy]
THREADED = GROUPS[:4]
