"""A stopwatch for the notebooks that a busy machine does not mislead."""

import time
from collections.abc import Callable
from typing import Any

__all__ = ["seconds"]


def seconds(function: Callable[..., object], *arguments: Any, warm_up: bool = True) -> float:
    """Time ``function(*arguments)``: the best of three rounds, or one that takes over 0.3 s.

    A round repeats the call for 30 ms, and counts the lesser of elapsed and processor time. Other
    programs inflate the first, and idle BLAS threads the second.
    The call that warms up is not timed, because it may have to compile.
    """
    if warm_up:
        function(*arguments)
    rounds = []
    for _ in range(3):
        calls, start, used = 0, time.perf_counter(), time.process_time()
        while time.perf_counter() - start < 0.03 or time.process_time() == used:
            function(*arguments)
            calls += 1
        rounds.append(min(time.perf_counter() - start, time.process_time() - used) / calls)
        if rounds[-1] > 0.3:
            break
    return min(rounds)
