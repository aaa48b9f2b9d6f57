"""``cmmfq solve``, and what the commands that read a model file share."""

import argparse
import json
import math
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from cmmfq.errors import ModelError

_EXAMPLES = """examples:
  cmmfq solve lcfs.yaml --set load=0.9 --quantile 0.99
  cmmfq solve classic.yaml --simulate --plot level.png"""
_ARRAYS = {
    "classic": ("drift", "background", "boundary"),
    "colored": ("top_color", "mean_fluid", "background", "boundary"),
    "jumps": ("top_color", "mean_fluid", "background", "boundary"),
    "lcfs": ("loss", "throughput"),
    "cascade": ("loss", "throughput", "mean_response"),
}
_QUICK = 10_000  # the largest threshold at which response times come unasked
_LONGEST = 12  # entries of one array in the table


def numeric(text: str) -> float:
    """Read an option's number in any spelling that a file may use."""
    from cmmfq.files.values import number

    if (value := number(text)) is None:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number")
    return value


def model_parser(subparsers: Any, name: str, summary: str, examples: str) -> Any:
    """Add a command that takes a model file."""
    parser = subparsers.add_parser(
        name,
        help=summary,
        description=summary,
        epilog=f"{examples}\n\nList positions, job types among them, count from 0.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("file", type=Path, metavar="FILE", help="a model in YAML or JSON")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="FIELD=VALUE",
        help="change a field of the file, such as load=0.9 or services.0.mean=2; repeatable",
    )
    return parser


def assignments(options: list[str], flag: str) -> dict[str, str]:
    """Split options of the form FIELD=VALUE."""
    result = {}
    for option in options:
        field, _, value = (part.strip() for part in option.partition("="))
        if not field or not value:
            raise ModelError(f"{flag} takes FIELD=VALUE, as in load=0.9, not {option!r}")
        if field in result:
            raise ModelError(f"{flag} gives {field!r} twice")
        result[field] = value
    return result


def read_model(args: argparse.Namespace) -> Any:
    """Read the command's model file, with the changes of ``--set``."""
    from dataclasses import replace

    from cmmfq.design.grid import assign
    from cmmfq.files.data import parse_yaml
    from cmmfq.files.matrices import MatrixFiles
    from cmmfq.files.models import ModelFile
    from cmmfq.files.text import located

    file, texts = ModelFile.read(args.file), assignments(args.set, "--set")
    with located("--set"):
        changes = {field: parse_yaml(text) for field, text in texts.items()}
        changes = MatrixFiles(file.path.parent).resolve(changes)
        return replace(file, fields=assign(file.fields, changes))


def print_json(result: Any) -> None:
    """Print strict JSON, in which a number that is not finite is null."""

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            value = value.tolist()
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list):
            return [plain(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    print(json.dumps(plain(result), indent=2, allow_nan=False))


def add_commands(subparsers: Any) -> None:
    """Add ``solve`` to the command line."""
    parser = model_parser(subparsers, "solve", "solve the model in a file", _EXAMPLES)
    add = parser.add_argument
    add("--json", action="store_true", help="print JSON at full precision, not a table")
    add("--plot", type=Path, metavar="FILE", help="draw the result as .png, .pdf or .svg")
    repeated = {"type": numeric, "action": "append", "default": []}
    add("--tail", metavar="X", help="add P[> X] of each distribution; repeatable", **repeated)
    add("--quantile", metavar="P", help="add each distribution's quantile; repeatable", **repeated)
    add(
        "--workload", action="store_true", help="add an LCFS queue's workload (slow if it is large)"
    )
    add("--response", action="store_true", help="keep LCFS response times at thresholds past 1e4")
    add("--simulate", action="store_true", help="cross-check by simulation, with 95%% intervals")
    add("--events", type=numeric, default=10**6, metavar="N", help="to simulate; default: 1e6")
    add("--seed", type=int, default=0, metavar="N", help="of the simulation; default: 0")
    parser.set_defaults(func=_solve)


def _results(solution: Any, kind: str, args: argparse.Namespace) -> dict[str, Any]:
    from cmmfq.design.measures import response_times

    def summary(law: Any) -> dict[str, Any] | None:
        if law is None:
            return None
        result = {"mean": law.mean(), "std": law.std()}
        for name, points in ("sf", args.tail), ("ppf", args.quantile):
            if points:
                result[name] = {str(x): float(getattr(law, name)(x)) for x in points}
        return result

    arrays = {name: getattr(solution, name) for name in _ARRAYS[kind]}
    if kind not in ("lcfs", "cascade"):
        return {"level": summary(solution.level)} | arrays
    result = {"load": solution.model.load, **arrays, "queue_length": summary(solution.queue_length)}
    if kind == "lcfs":
        if args.response or all(n <= _QUICK or n == math.inf for n in solution.model.thresholds):
            result["response_time"] = [summary(time) for time in response_times(solution)]
        else:
            print("cmmfq: response times are slow at this size; add --response", file=sys.stderr)
    if args.workload:
        result["workload"] = summary(solution.workload)
    return result


def _estimates(run: Any, results: dict[str, Any]) -> dict[str, Any]:
    """Arrange a simulation like the results, with a value and a half-width for each number."""

    def estimate(name: str, *index: int) -> Any:
        found = getattr(run, name)
        value, half_width = np.asarray(found.value)[index], np.asarray(found.half_width)[index]
        if value.ndim:
            return [estimate(name, *index, k) for k in range(len(value))]
        return {"value": float(value), "half_width": float(half_width)}

    simulated = {}
    for name, value in results.items():
        if name == "response_time":
            means = zip(value, estimate("mean_response"), strict=True)
            simulated[name] = [exact and {"mean": mean} for exact, mean in means]
        elif isinstance(value, dict):
            simulated[name] = {"mean": estimate(f"mean_{name}")}  # type: ignore[assignment]
        elif name not in ("load", "drift"):
            simulated[name] = estimate(name)
    return simulated


def _flatten(value: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict) and "half_width" not in value:
        for key, item in value.items():
            yield from _flatten(item, f"{name}.{key}" if key.isidentifier() else f"{name}({key})")
    elif isinstance(value, list | np.ndarray):
        for index, item in enumerate(value[:_LONGEST]):
            part = f" of color {index + 1}" if name == ".mean_fluid" else f"[{index}]"
            yield from _flatten(item, name + part)
        if len(value) > _LONGEST:
            yield f"{name[1:]}[...]", f"{len(value) - _LONGEST} more in --json"
    else:
        yield name[1:], "never accepted" if value is None else value


def print_table(results: dict[str, Any], estimates: dict[str, Any] | None = None) -> None:
    """Print one number a line, beside its estimate if there is a simulation."""
    simulated = dict(_flatten(estimates or {}))
    lines = [("", "solved", "simulated, with 95% interval")] if estimates else []
    for name, value in _flatten(results):
        check = ""
        if isinstance(estimate := simulated.get(name), dict):
            mean, half_width = estimate["value"], estimate["half_width"]
            check = f"{mean:.6g} +- {half_width:.2g}"
            if not math.isfinite(half_width):
                check = f"{mean:.6g}  (no interval)" if mean > 0 else "not seen"
            elif abs(mean - value) > half_width + 1e-9 * abs(value):
                check += "  (outside)"
        if value == math.inf:
            value = "past 1e308"
        lines.append((name, f"{value:.6g}" if isinstance(value, float) else str(value), check))
    widths = [max(len(line[column]) for line in lines) for column in (0, 1)]
    for name, text, check in lines:
        print(f"{name:<{widths[0]}}  {text:<{widths[1]}}  {check}".rstrip())


def _solve(args: argparse.Namespace) -> int:
    from cmmfq.files.models import build, kind_of
    from cmmfq.files.text import located

    if not all(0 < p < 1 for p in args.quantile):
        raise ModelError("--quantile takes a probability between 0 and 1, such as 0.99")
    if args.plot:
        from cmmfq.workbook import model_plots

        model_plots.check_path(args.plot)
    file = read_model(args)
    with located(file.path):
        model = build(file.fields)
        kind = kind_of(model)
        if args.workload and kind != "lcfs":
            raise ModelError(f"--workload is for lcfs models, not {kind}")
        solution: Any = model.solve()
        results = _results(solution, kind, args)

    run = estimates = levels = None
    if args.simulate:
        if args.plot and "level" in results:
            levels = model_plots.tail_points(solution.level)[::8]
        run = model.simulate(args.events, seed=args.seed, levels=levels)
        estimates = _estimates(run, results)
    if args.json:
        settings = {"events": args.events, "seed": args.seed, "confidence": 0.95}
        extra = {"simulation": settings | estimates} if estimates else {}
        print_json({"model": kind} | results | extra)
    else:
        print_table({"model": kind} | results, estimates)
    if args.plot:
        model_plots.plot_solution(solution, args.plot, simulation=run, levels=levels)
    return 0
