"""The numbers that a sweep can record for each kind of model, named as the simulator names them."""

import math
from collections.abc import Callable
from typing import Any

Measure = Callable[[Any], Any]


def response_times(solution: Any) -> list[Any]:
    """Return the response time of each LCFS job type; None for a type that is never accepted."""
    rates = enumerate(solution.throughput)  # below 1e-290, the solver counts a rate as none
    return [solution.response_time(index) if rate > 1e-290 else None for index, rate in rates]


_FLUID: dict[str, Measure] = {
    "mean_level": lambda solution: solution.level.mean(),
    "empty": lambda solution: solution.boundary.sum(),
    "std_level": lambda solution: solution.level.std(),
}
_COLORED: dict[str, Measure] = _FLUID | {
    "mean_fluid": lambda solution: solution.mean_fluid,
    "top_color": lambda solution: solution.top_color,
}
_JOBS: dict[str, Measure] = {
    "loss": lambda solution: solution.loss,
    "throughput": lambda solution: solution.throughput,
    "mean_queue_length": lambda solution: solution.queue_length.mean(),
    "std_queue_length": lambda solution: solution.queue_length.std(),
}
MEASURES: dict[str, dict[str, Measure]] = {
    "classic": _FLUID,
    "colored": _COLORED,
    "jumps": _COLORED,
    "cascade": _JOBS | {"mean_response": lambda solution: solution.mean_response},
    "lcfs": _JOBS
    | {
        "mean_response": lambda solution: [
            math.nan if time is None else time.mean() for time in response_times(solution)
        ],
        "mean_workload": lambda solution: solution.workload.mean(),
    },
}
DEFAULTS = {
    "classic": ("mean_level", "empty"),
    "colored": ("mean_level", "empty"),
    "jumps": ("mean_level", "empty"),
    "lcfs": ("loss", "throughput", "mean_queue_length"),
    "cascade": ("loss", "throughput", "mean_queue_length", "mean_response"),
}


def width(name: str, model: Any) -> int | None:
    """Return the length of a measure that is a vector, or None, without solving the model."""
    if name in ("mean_fluid", "top_color"):
        colors = len(model.colors) if hasattr(model, "colors") else len(model.T_mm) - 1
        return colors + (name == "top_color")
    if name in ("loss", "throughput", "mean_response") and hasattr(model, "thresholds"):
        return len(model.thresholds)
    return None
