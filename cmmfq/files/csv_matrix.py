"""A matrix as a spreadsheet saves it: any separator, decimal commas, titles and labels."""

import csv
import re
from pathlib import Path

import numpy as np

from cmmfq.errors import ModelError
from cmmfq.files.text import read_text
from cmmfq.files.values import check_size, number

MAX_CSV_BYTES = 50_000_000

_MISSING = re.compile(r"-?nan|#?n/?a|null|none|#[a-z/0]+[!?]|[-?]", re.IGNORECASE)


def _cell(text: str) -> float | None:
    return number(text.replace(",", "."))


def _is_label(text: str, alone: bool) -> bool:
    """Tell a title or label from a number, and from what is left of a damaged one.

    Only its wording can show that a cell ``alone`` above a column, or before a row, is no entry.
    """
    words = text.split() if alone else [text]
    numbers = (_cell(word.strip("()-%$")) for word in words)
    return not _MISSING.fullmatch(text) and all(value is None for value in numbers)


def _split(lines: list[str], vector: bool) -> tuple[str, list[list[str]]]:
    """Find the separator from the last line with a digit, which is no title, and split."""
    last = next((line for line in reversed(lines) if re.search(r"\d", line)), "")
    last = re.sub(r'"[^"]*"', "0", last).strip(" ")
    separator = next((mark for mark in ";\t|," if mark in last), " ")
    if separator in ", " and not re.search(r",(?!\d)|(?<!\d),", last):
        # These commas may be decimal ones: "0,5 1,5", or a lone column of them.
        numeric = [line for line in lines if any(_cell(x) is not None for x in line.split()[:1])]
        column = len(numeric) > 1 and all(_cell(line) is not None for line in numeric)
        if " " in last or (column and (vector or any("," not in line for line in numeric))):
            separator = " "
    if separator == " ":
        return separator, [[cell.strip('"') for cell in line.split()] for line in lines]
    try:
        # Line by line, so that a stray quote cannot swallow the next rows.
        rows = (next(csv.reader([x], delimiter=separator, skipinitialspace=True)) for x in lines)
        return separator, [[cell.strip() for cell in row] for row in rows]
    except csv.Error as error:
        raise ModelError(f"not readable as CSV: {error}") from None


def _check_marks(cells: list[str], separator: str) -> None:
    """Refuse a point or comma that could as well separate thousands."""
    points, commas = ([cell for cell in cells if mark in cell] for mark in ".,")
    if points and commas:
        raise ModelError(f"{points[0]!r} and {commas[0]!r} use different decimal marks; use one")
    suspects = points if separator == ";" else commas
    if suspects and all(re.fullmatch(r"-?[1-9]\d{0,2}[.,]\d{3}", cell) for cell in suspects):
        raise ModelError(
            f"{suspects[0]!r} may be a decimal or have a thousands separator; "
            "save the file with commas between entries and decimal points"
        )


def read_csv(path: Path, vector: bool) -> np.ndarray:
    """Read a matrix. Where a ``vector`` is wanted, one comma a line is a decimal comma."""
    lines = {
        count: line
        for count, line in enumerate(read_text(path, MAX_CSV_BYTES).split("\n"), 1)
        if line.strip(' \t,;"') and not re.match(r" *(%|#(?![A-Z/0]+[!?]|N/A))", line)
    }
    if not lines:
        raise ModelError("holds no numbers")
    separator, split = _split(list(lines.values()), vector)
    rows: dict[int, list[str]] = {}
    alone = len(split[-1]) == 1
    for count, row in zip(lines, split, strict=True):
        words = row[:1] if separator == " " and not alone else row  # as in "Rates in 2024"
        if rows or not all(_is_label(word, alone) for word in words):
            rows[count] = row
    if not rows:
        raise ModelError("holds no numbers")
    # Spreadsheets add empty columns at either side, and people add row labels at the left.
    first = 0
    while all(
        len(row) > first + 1 and _is_label(row[first], len(rows) == 1) for row in rows.values()
    ):
        first += 1
    width = max(max((i + 1 for i, cell in enumerate(r) if cell), default=0) for r in rows.values())
    check_size((len(rows), width))
    matrix = np.empty((len(rows), width - first))
    for values, (count, row) in zip(matrix, rows.items(), strict=True):
        for column, cell in enumerate((row + [""] * width)[first:width]):
            if (value := _cell(cell)) is None:
                problem = f"{cell[:40]!r} is not a number" if cell else "an entry is missing"
                raise ModelError(f"line {count}, column {first + column + 1}: {problem}")
            values[column] = value
    _check_marks([cell for row in rows.values() for cell in row[first:]], separator)
    return matrix
