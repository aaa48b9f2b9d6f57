"""Print the table of docs/performance.md. Name groups of rows to run only those."""

import argparse
import os
import platform
import sys
import warnings
from importlib.metadata import version

from threadpoolctl import threadpool_info, threadpool_limits

from .rows import GROUPS, THREADED


def main() -> int:
    """Run the benchmark; the exit status says whether every target holds with one thread."""
    names = [group.__name__ for group in GROUPS]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=", ".join(names))
    parser.add_argument("--one-thread", action="store_true", help="skip the default threads")
    options = parser.parse_args()
    if unknown := set(options.groups) - set(names):
        parser.error(f"no group {', '.join(sorted(unknown))}; choose from {', '.join(names)}")
    # BuTools uses np.matrix, and a short simulation of a long queue warns that it is short.
    warnings.simplefilter("ignore")
    packages = ", ".join(f"{p} {version(p)}" for p in ("numpy", "scipy", "numba", "line-solver"))
    threads = max(pool["num_threads"] for pool in threadpool_info())
    machine = f"{platform.machine()}, {os.cpu_count()} cores"
    print(f"{machine}; Python {platform.python_version()}, {packages}\n")
    print(f"| work | one BLAS thread | target | met | default threads ({threads}) |")
    print("|---|---|---|---|---|")
    missed = 0
    for group in GROUPS:
        if options.groups and group.__name__ not in options.groups:
            continue
        with threadpool_limits(1):
            rows = list(group())
        again = group in THREADED and not options.one_thread
        others = [row.measured.replace("*", "") for row in group()] if again else [""] * len(rows)
        for row, other in zip(rows, others, strict=True):
            verdict = "" if row.met is None else "yes" if row.met else "NO"
            missed += verdict == "NO"
            print(
                f"| {row.work} | {row.measured} | {row.target} | {verdict} | {other} |", flush=True
            )
    return int(missed > 0)


sys.exit(main())
