"""Run tasks in order: in this process, on local cores through joblib, or on a Dask cluster."""

import itertools
import signal
import threading
import warnings
from collections import deque
from collections.abc import Generator, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from cmmfq.errors import ModelError


def connect(scheduler: Any) -> AbstractContextManager[Any]:
    """Open a Dask client for an address. A client, or None, is used as it is and left open."""
    if not isinstance(scheduler, str):
        return nullcontext(scheduler)
    try:
        from distributed import Client
    except ImportError:
        raise ModelError("a cluster needs Dask: pip install 'dask[distributed]'") from None
    try:
        return Client(scheduler, set_as_default=False, timeout=10)
    except (OSError, ValueError) as error:
        raise ModelError(f"no Dask scheduler answers at {scheduler}: {error}") from None


@contextmanager
def _deaf_to_interrupts() -> Iterator[None]:
    """Workers started inside inherit this, so Ctrl-C does not make each print a traceback."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)


def run(tasks: Iterator[Any], jobs: int, client: Any) -> Generator[dict[str, Any], None, None]:
    """Yield the results of the tasks in order, keeping only a few of them in flight."""
    import joblib  # here, so that only a sweep waits for it

    try:
        if client is None:
            with warnings.catch_warnings():  # stopping early is how an interrupt works
                warnings.filterwarnings("ignore", r"\d+ tasks (which|have been)", UserWarning)
                parallel = joblib.Parallel(jobs, return_as="generator")
                with _deaf_to_interrupts() if jobs != 1 else nullcontext():
                    results = parallel(joblib.delayed(task)() for task in tasks)
                yield from results
        else:
            # Not joblib's Dask backend, which runs here if the cluster has just one thread so far.
            futures = (client.submit(task, pure=False) for task in tasks)
            window = deque(itertools.islice(futures, 100 + 4 * sum(client.nthreads().values())))
            while window:
                yield window.popleft().result()
                window.extend(itertools.islice(futures, 1))
    except Exception as error:  # a point's own failure is a row, so this is the workers'
        raise ChildProcessError(f"the workers stopped: {error}") from error
