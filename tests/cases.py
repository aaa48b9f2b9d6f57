"""Models that several test files use."""

import json
import math
from pathlib import Path

import numpy as np

import cmmfq as cq

DATA = Path(__file__).parent / "data"


def reference_cases():
    return [case for path in sorted(DATA.glob("*.json")) for case in json.loads(path.read_text())]


def build(spec):
    """Build a reference case with the constructors alone, without the file reader."""
    kind = spec["model"]
    if kind == "classic":
        return cq.FluidQueue(spec["generator"], spec["rates"])
    if kind == "colored":
        colors = [cq.Color(**color) for color in spec["colors"]]
        return cq.ColoredQueue(spec["T0_mm"], colors, [cq.Switch(**s) for s in spec["switches"]])
    if kind == "jumps":
        jumps = [cq.Jump(**{**j, "size": cq.PhaseType(**j["size"])}) for j in spec["jumps"]]
        return cq.JumpQueue(spec["T_mm"], jumps)
    arrivals, services = cq.MMAP(**spec["arrivals"]), [cq.PhaseType(**s) for s in spec["services"]]
    if kind == "cascade":
        return cq.CascadeQueue(arrivals, services, spec["spawn_rates"], spec["capacity"])
    thresholds = [math.inf if n == "inf" else n for n in spec["thresholds"]]
    return cq.LCFSQueue(arrivals, services, thresholds)


def close(actual, expected, rtol=1e-12):
    """Compare entry by entry, with no absolute slack."""
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=0, equal_nan=False)


def with_diagonal(rates, others=0.0):
    """Set the diagonal so that each row, with its other rates, sums to zero."""
    rates = np.array(rates, dtype=float)
    np.fill_diagonal(rates, 0.0)
    return rates - np.diag(rates.sum(axis=1) + others)


def on_off(sources, on_rate, drain):
    """Identical sources that each pour at rate 1 while on, and switch off at rate 1."""
    k = np.arange(sources + 1)
    rates = np.diag((sources - k[:-1]) * on_rate, 1) + np.diag(k[1:], -1)
    return cq.FluidQueue(with_diagonal(rates), k - drain)
