"""Notebook parameters: their defaults, their files, and the check of one against the other."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cmmfq.errors import ModelError
from cmmfq.files import as_numbers, check_keys


def shipped() -> Path:
    """The folder that holds notebooks/, params/ and figures/: in the wheel, or the checkout."""
    bundle = Path(__file__).resolve().parent / "bundle"
    return bundle if bundle.is_dir() else bundle.parents[2]


def assigned(cell: str) -> dict[str, Any]:
    """The variables that a notebook's parameters cell sets."""
    names: dict[str, Any] = {}
    exec(cell, {}, names)  # Only ever a cell of a notebook that is being run anyway.
    return names


def as_json(values: Mapping[str, Any]) -> dict[str, Any]:
    """Parameters as strict JSON can hold them: infinity becomes text."""
    return dict(json.loads(json.dumps(values, default=str), parse_constant=str))


def checked(given: Mapping[str, Any], defaults: Mapping[str, Any], where: str) -> dict[str, Any]:
    """Refuse unknown names, and give each value the type of its default."""
    check_keys(given, defaults, where, "parameter")
    values = {}
    for name, value in given.items():
        try:
            default = defaults[name]
            values[name] = default if repr(value) == repr(default) else _like([default], value)
        except ModelError as error:
            raise ModelError(f"{where}: {name}: {error}") from None
    return values


def _like(examples: list[Any], value: Any) -> Any:
    """Convert a value to the kind that all the examples are of."""

    def all_are(*kinds: type) -> bool:
        return bool(examples) and all(type(example) in kinds for example in examples)

    if all_are(str):
        if not isinstance(value, str):
            raise ModelError(f"expected text, got {value!r}")
        return value
    if all_are(bool):
        if str(value).lower() not in ("true", "false"):
            raise ModelError(f"expected true or false, got {value!r}")
        return str(value).lower() == "true"
    if not isinstance(value, list | tuple):
        value = as_numbers(value)
    if all_are(list, tuple):
        inner = [item for example in examples for item in example]
        items = list(value) if isinstance(value, list | tuple) else [value]
        flat = not any(isinstance(item, list | tuple) for item in inner)
        matrix = all(isinstance(item, list) for item in items)
        if inner and flat and matrix and (len(items) == 1 or all(len(row) == 1 for row in items)):
            items = [entry for row in items for entry in row]  # a row or a column is a vector
        if inner and not items:
            raise ModelError("expected at least one value")
        return [_like(inner, item) for item in items]
    if not all_are(int, float):
        return as_numbers(value)
    if type(value) not in (int, float) or math.isnan(value):
        raise ModelError(f"expected a number, got {'nothing' if value is None else repr(value)}")
    if math.isinf(value) or any(type(x) is float and math.isfinite(x) for x in examples):
        return float(value)
    if value == int(value):
        return int(value)
    if any(type(example) is int for example in examples):
        raise ModelError(f"expected a whole number, got {value!r}")
    return value
