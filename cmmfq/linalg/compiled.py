"""Compilation with Numba, cached on disk."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.int64]
_Function = TypeVar("_Function", bound=Callable[..., Any])
_OPTIONS = {"cache": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}


def kernel(function: _Function) -> _Function:
    """Compile a function on its first call, and keep the result for later processes.

    Sums may be reordered so that they vectorise, which is harmless where nothing is subtracted.
    Division by zero gives inf or NaN, as in NumPy; callers check their results.
    """
    return cast(_Function, numba.njit(_nrt=True, **_OPTIONS)(function))  # type: ignore[call-overload]


def inner(function: _Function) -> _Function:
    """Compile a `kernel` that allocates nothing, without the upkeep of reference counts."""
    return cast(_Function, numba.njit(_nrt=False, **_OPTIONS)(function))  # type: ignore[call-overload]


class _Notice(event.Listener):
    """Explain the pause, once, when a kernel is not in the cache."""

    told = False

    def on_start(self, started: event.Event) -> None:
        ours = started.data["dispatcher"].py_func.__module__.startswith("cmmfq.")
        if ours and not self.told and sys.__stderr__:
            self.told = True
            # The process's own stderr, so that nbval does not take this for a cell's output.
            print("cmmfq: compiling for this machine, once; please wait.", file=sys.__stderr__)

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _Notice())
