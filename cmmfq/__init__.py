"""Colored Markov modulated fluid queues (B. Van Houdt, arXiv:2601.20537).

Build a model, call ``solve()``, and read the measures from the solution::

    import cmmfq as cq

    jobs = [cq.PhaseType.exponential(mean=2), cq.PhaseType.erlang(3, mean=0.5)]
    solution = cq.LCFSQueue(cq.MMAP.poisson([0.2, 0.5]), jobs, thresholds=[50, 10]).solve()
    solution.loss
"""

import importlib
from typing import TYPE_CHECKING, Any

from .errors import ConvergenceError, ModelError, UnstableError
from .fluid.classic import FluidQueue
from .fluid.colored import Color, ColoredQueue, Switch
from .fluid.jumps import Drop, Jump, JumpQueue
from .fluid.phase_type import PhaseType
from .queues.arrivals import MMAP
from .queues.cascade import CascadeQueue
from .queues.lcfs import LCFSQueue

if TYPE_CHECKING:
    from .design import UnreachableError, smallest_capacity, sweep
    from .files import load

__version__ = "0.1.0"
__all__ = [
    "MMAP",
    "CascadeQueue",
    "Color",
    "ColoredQueue",
    "ConvergenceError",
    "Drop",
    "FluidQueue",
    "Jump",
    "JumpQueue",
    "LCFSQueue",
    "ModelError",
    "PhaseType",
    "Switch",
    "UnreachableError",
    "UnstableError",
    "load",
    "smallest_capacity",
    "sweep",
]

# These need YAML or joblib, which someone who only solves should not wait for.
_LAZY = {
    "load": "files",
    "smallest_capacity": "design",
    "sweep": "design",
    "UnreachableError": "design",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'cmmfq' has no attribute {name!r}")
    return getattr(importlib.import_module(f"cmmfq.{_LAZY[name]}"), name)
