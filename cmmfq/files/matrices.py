"""Matrices that a model file names: ``Q.csv``, ``Q.npy``, ``system.mat:Q``."""

import csv
import io
import itertools
import math
import re
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from cmmfq.errors import ModelError
from cmmfq.files.data import check_keys
from cmmfq.files.text import located, read_bytes, read_text
from cmmfq.files.values import number

MAX_ENTRIES = 25_000_000  # over all the files of one model
MAX_CSV_BYTES = 50_000_000
_MAX_BYTES = 8 * MAX_ENTRIES + 10**6

_NAME = re.compile(r"(.+\.(csv|tsv|txt|npy|mat))(?::(\w+))?", re.IGNORECASE)
_MISSING = re.compile(r"-?nan|#?n/?a|null|none|#[a-z/0]+[!?]|[-?]", re.IGNORECASE)
_VECTOR = re.compile(r"(^rates|poisson.rates|_rates|alpha|thresholds|poisson|probabilities|means)$")


def _check_size(shape: tuple[int, ...]) -> None:
    if max((math.prod(shape), *shape)) > MAX_ENTRIES:
        raise ModelError(f"an array of shape {shape} is past the limit of {MAX_ENTRIES:,} entries")


def _npy(path: Path) -> np.ndarray:
    stream = io.BytesIO(read_bytes(path, _MAX_BYTES))
    npy = np.lib.format
    try:
        old = npy.read_magic(stream) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
        _check_size(shape)
        if dtype.kind not in "biuf":
            raise ModelError("holds Python objects, text or complex numbers, not real numbers")
        stream.seek(0)
        return npy.read_array(stream, allow_pickle=False)
    except ModelError:
        raise
    except Exception as error:  # a damaged header fails in NumPy's parser in many ways
        raise ModelError(f"not a readable .npy file ({error})") from None


def _elements(data: memoryview, order: str, align: int) -> Iterator[tuple[int, memoryview]]:
    """Yield the type and the bytes of each element of a MAT-file, or of one of its variables."""
    while len(data) >= 8:
        kind, length = struct.unpack_from(order + "II", data)
        if kind >> 16:  # a small element shares eight bytes with its tag
            yield kind & 0xFFFF, data[4:8]
            data = data[8:]
        else:
            yield kind, data[8 : 8 + length]
            data = data[8 + length + -length % align :]


def _check_mat(content: bytes) -> None:
    """Check what SciPy does not: it inflates without a bound, and crashes on an unknown type."""
    order = {b"IM": "<", b"MI": ">"}.get(content[126:128])
    if order is None or 0 in content[:4]:  # version 4 has neither compression nor types
        return
    room = _MAX_BYTES
    for kind, data in _elements(memoryview(content)[128:], order, 1):
        if kind == 15:  # compressed
            inflated = zlib.decompressobj().decompress(data, room + 1)
            if (room := room - len(inflated)) < 0:
                raise ModelError(f"holds more than {_MAX_BYTES // 10**6} MB once decompressed")
            data = memoryview(inflated)[8:]
        flags = struct.unpack_from(order + "I", data, 8)[0]
        if 5 <= flags & 0xFF <= 15:  # sparse (5) or dense numbers; no other class is loaded
            parts = (5 if flags & 0xFF == 5 else 3) + bool(flags & 0x800)  # 0x800: complex
            kinds = [kind for kind, _ in itertools.islice(_elements(data[16:], order, 8), parts)]
            if len(kinds) < parts or not set(kinds) <= {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16}:
                raise ModelError("the MAT-file is damaged")


def _mat(path: Path, name: str | None) -> np.ndarray:
    from scipy import io as matlab_io

    content = read_bytes(path, _MAX_BYTES)
    try:
        _check_mat(content)
        found = {entry[0]: entry[1:] for entry in matlab_io.whosmat(io.BytesIO(content))}
        if name is None and len(found) != 1:
            raise ModelError(f"holds the variables {list(found)}; pick one, as {path.name}:NAME")
        name = name or next(iter(found))
        check_keys([name], found, noun="variable")
        shape, kind = found[name]
        _check_size(shape)
        # MATLAB stacks matrices along the last axis and NumPy along the first, so do not guess.
        if len(shape) > 2 or not re.fullmatch(r"double|single|sparse|logical|u?int\d+", kind):
            raise ModelError(
                f"{name} is a {kind} array of shape {shape}; save each matrix as its own variable"
            )
        array = matlab_io.loadmat(io.BytesIO(content), variable_names=[name])[name]
        if array.dtype.kind == "c":
            raise ModelError(f"{name} is complex")
        if hasattr(array, "toarray"):
            array.check_format(full_check=True)
            return array.toarray()
        return array
    except ModelError:
        raise
    except Exception as error:  # so does a damaged or HDF5-based file in SciPy's
        raise ModelError(f"not a readable MAT-file; write it with save -v7 ({error})") from None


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


def _csv(path: Path, vector: bool) -> np.ndarray:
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
    _check_size((len(rows), width))
    matrix = np.empty((len(rows), width - first))
    for values, (count, row) in zip(matrix, rows.items(), strict=True):
        for column, cell in enumerate((row + [""] * width)[first:width]):
            if (value := _cell(cell)) is None:
                problem = f"{cell[:40]!r} is not a number" if cell else "an entry is missing"
                raise ModelError(f"line {count}, column {first + column + 1}: {problem}")
            values[column] = value
    _check_marks([cell for row in rows.values() for cell in row[first:]], separator)
    return matrix


class MatrixFiles:
    """Reads the matrix files in one folder, within one budget of entries."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.entries = 0
        self.paths: set[Path] = set()

    def resolve(self, value: Any, key: str = "") -> Any:
        """Copy ``value``, with the matrix in place of each name of a matrix file."""
        if isinstance(value, dict):
            prefix = f"{key}." if key else ""
            return {name: self.resolve(item, prefix + name) for name, item in value.items()}
        if isinstance(value, list):
            return [self.resolve(item, key) for item in value]
        if isinstance(value, str) and len(value) < 1000 and (match := _NAME.fullmatch(value)):
            with located(key), located(match[1]):
                return self._read(match[1], match[2].lower(), match[3], key)
        return value

    def _read(self, name: str, kind: str, variable: str | None, key: str) -> np.ndarray:
        relative = PurePosixPath(name.replace("\\", "/"))
        if relative.is_absolute() or ".." in relative.parts or ":" in name or "\0" in name:
            raise ModelError("a matrix file must be in the model file's folder, or below it")
        path = self.folder / relative
        if kind == "mat":
            array = _mat(path, variable)
        elif variable:
            raise ModelError(f"only a .mat file has variables; remove ':{variable}'")
        else:
            array = _npy(path) if kind == "npy" else _csv(path, bool(_VECTOR.search(key)))
        self.paths.add(path.resolve())
        self.entries += array.size
        if self.entries > MAX_ENTRIES:
            raise ModelError(f"the matrix files hold more than {MAX_ENTRIES:,} entries in all")
        return array.astype(float)
