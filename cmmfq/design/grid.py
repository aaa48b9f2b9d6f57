"""Name one field of a model, as ``services.0.mean``, and the values it takes, as ``10:10:50``."""

import itertools
import json
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from fractions import Fraction
from typing import Any

import numpy as np

from cmmfq.errors import ModelError
from cmmfq.files.data import UnknownKeyError, check_keys, parse_yaml
from cmmfq.files.text import located
from cmmfq.files.values import as_numbers, number

MAX_POINTS = 1_000_000


def _assign(node: Any, steps: list[str], value: Any) -> Any:
    if not steps:
        return value
    step, rest = steps[0], steps[1:]
    if isinstance(node, dict):
        if rest:  # the last key may be new, as load is; building the model checks it
            check_keys([step], node)
        return node | {step: _assign(node.get(step), rest, value)}
    node = as_numbers(node) if isinstance(node, str) else node
    if not isinstance(node, list | np.ndarray) or getattr(node, "ndim", 1) == 0:
        raise UnknownKeyError(f"there is no {step!r} inside a single number")
    positions = [str(index) for index in range(len(node))]
    if step not in (*positions, "*"):
        raise UnknownKeyError(
            f"{step!r} is not a position in a list of {len(node)}; count from 0, or give * for all"
        )
    return [
        _assign(item, rest, value) if step in (position, "*") else item
        for position, item in zip(positions, node, strict=True)
    ]


def assign(fields: dict[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return the fields with the changes made. Only what changes is copied."""
    for path, value in changes.items():
        steps = re.findall(r"[^.\[\]\s]+", path)
        with located(path):
            if not steps or steps[0] in ("model", "version", "description", "sweep"):
                raise UnknownKeyError("this is not a field that can be varied")
            if isinstance(fields.get("services"), dict):
                fields = fields | {"services": [fields["services"]]}
            if steps[0] == "thresholds" and steps[1:] and "thresholds" in fields:
                # One number stands for every type's threshold, and a file gives a row or column.
                given = as_numbers(fields["thresholds"])
                if isinstance(given, np.ndarray):
                    given = given.ravel().tolist()
                elif not isinstance(given, list) and isinstance(fields.get("services"), list):
                    given = [given] * len(fields["services"])
                fields = fields | {"thresholds": given}
            fields = _assign(fields, steps, value)
    return fields


def _range(text: str) -> list[float] | None:
    parts = [number(part) for part in text.split(":")]
    if len(parts) not in (2, 3) or None in parts:
        return None
    if math.inf in parts or -math.inf in parts:
        raise ModelError(f"the range {text} must be finite")
    # Exact fractions, so that 0.1:0.1:0.3 gives 0.3 and not 0.30000000000000004.
    exact = [Fraction(str(part)) for part in parts]
    start, step, stop = exact[0], exact[1] if len(exact) == 3 else Fraction(1), exact[-1]
    count = math.floor((stop - start) / step + Fraction(1, 10**9)) + 1 if step else 0
    if count < 2:
        raise ModelError(f"the range {text} has fewer than two values; write start:step:stop")
    if count > MAX_POINTS:
        raise ModelError(f"the range {text} has more than {MAX_POINTS:,} values")
    kind = int if start.denominator == step.denominator == 1 else float
    return [kind(start + index * step) for index in range(count)]


def _spelled_out(items: Iterable[Any]) -> Iterator[Any]:
    for item in items:
        yield from (isinstance(item, str) and _range(item)) or [as_numbers(item)]


def _values(given: Any) -> list[Any]:
    if isinstance(given, str):
        listed = _range(given) or parse_yaml(f"[{given}]")
        # "[1, 2]" lists two values, as it does in a file; "[1, 2], [3, 4]" lists two lists.
        given = listed[0] if len(listed) == 1 and isinstance(listed[0], list) else listed
    if isinstance(given, np.ndarray):
        given = np.atleast_1d(given).tolist()
    if isinstance(given, Mapping) or not isinstance(given, Iterable):
        given = [given]
    values = list(itertools.islice(_spelled_out(given), MAX_POINTS + 1))
    if not values or any(value is None for value in values):
        raise ModelError("needs one or more values")
    return values


def axes(grid: Any) -> dict[str, list[Any]]:
    """Spell out the values of each field of a grid."""
    if not isinstance(grid, Mapping) or not grid:
        raise ModelError("a sweep needs fields with their values, such as {'load': [0.5, 0.9]}")
    result, points = {}, 1
    for path, given in grid.items():
        with located(path):
            result[str(path)] = _values(given)
        points *= len(result[str(path)])
        if points > MAX_POINTS:
            raise ModelError(f"the grid has more than {MAX_POINTS:,} points")
    return result


def label(value: Any) -> str:
    """Spell a value for a cell of the table: numbers in full, NaN as nothing, lists as JSON."""
    if isinstance(value, float) and math.isnan(value):
        return ""
    if isinstance(value, str | int | float | np.number):
        return str(value)
    return json.dumps(value, default=lambda array: np.asarray(array).tolist())
