"""Tables of numbers in text files, as loggers write them and as spreadsheets save them again."""

from __future__ import annotations

import array
import csv
import itertools
import math
import re
from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO

import numpy as np

from eqf_ros.arrays import Array
from eqf_ros.errors import EqfError
from eqf_ros.recordings.columns import meaning, places
from eqf_ros.tally import Tally
from eqf_ros.text import as_text

LONGEST_LINE = 10_000
_DATA_LINE = re.compile(r"""[\s"',;|]*[-+\u2212]?[.,]?\d""")
_BLANK_LINE = re.compile(r"""[\s"',;|\x1a]*($|#)""")
_GROUPING = re.compile(r"(?<=\d)[ \xa0\u202f](?=\d{3}(?!\d))")  # of thousands
_EMPTY_CELLS = {"", "na", "n/a", "#n/a", "null", "none", "-", "-nan(ind)"}


@dataclass(frozen=True)
class Table:
    """The data rows of a file."""

    numbers: Array  # (n, columns), NaN where a cell is empty
    names: list[str]  # the text column that follows the numbers, if one was asked for


def read_table(
    file: IO[bytes], name: str, tally: Tally, layout: str, optional: int = 0, named: bool = False
) -> Table:
    """Read and close a table. `layout` lists its columns, separated by commas.

    A header may give them in another order. The last `optional` may be absent, and further ones
    are ignored. With `named`, the last is text. Rows that cannot be read are counted in `tally`.
    """
    width = layout.count(",") + 1 - named
    needed = width - optional + named
    numbers, names = array.array("d"), []
    recent: deque[list[str]] = deque(maxlen=50)
    bad, first_bad = 0, 0
    quoted = name.replace("{", "{{").replace("}", "}}")
    with as_text(file) as text:
        lines = _lines(text, name)
        head = list(itertools.islice(lines, 200))
        delimiter = _delimiter([line for _, line in head if _DATA_LINE.match(line)], needed)
        header = _header([line for _, line in head], delimiter)
        order = places(header, layout.split(", "), needed, name) if header else None
        order = None if order == list(range(len(order or ()))) else order
        for number, line in itertools.chain(head, lines):
            if line.startswith("#"):
                continue
            cells = _cells(line, delimiter)
            if not line.endswith("\n") and _is_cut(cells, recent):
                tally.add(f"The last line of {quoted} is cut off, and was left out.")
                break
            recent_cells = cells
            if order is not None:
                whole = len(cells) >= len(header)
                cells = [cells[i] if i is not None and i < len(cells) else "" for i in order]
                cells = cells if whole or all(cells[:needed]) else []
            row = _row(cells[:width], delimiter) if len(cells) >= needed else None
            if row is not None:
                numbers.extend(row + [math.nan] * (width - len(row)))
                recent.append(recent_cells)
                if named:
                    names.append(cells[width].strip())
            elif _DATA_LINE.match(line) if not recent else not _BLANK_LINE.match(line):
                bad, first_bad = bad + 1, first_bad or number
    if bad > len(numbers) // width:
        raise EqfError(f"{name}, line {first_bad}: expected the columns {layout}")
    tally.add(f"Skipped {{n}} unreadable line(s) of {quoted}, first line {first_bad}.", bad)
    return Table(np.frombuffer(numbers).reshape(-1, width), names)


def refuse_rounded_stamps(stamps: Array, values: Array, name: str) -> None:
    """Refuse a table in which different rows share stamps because digits were lost."""
    same = stamps[1:] == stamps[:-1]
    differ = (values[1:] != values[:-1]).any(axis=1)
    if len(stamps) < 3 or np.sum(same & differ) < max(2, 0.3 * len(same)):
        return
    if np.mean(stamps == 0) > 0.5:
        raise EqfError(f"the stamps in {name} are zero. Each row needs the time of its measurement")
    raise EqfError(
        f"the stamps in {name} collide: {len(stamps)} rows have only {len(np.unique(stamps))} "
        "different ones. A spreadsheet rounds long numbers, for example to 1.40364E+18, and the "
        "digits are lost. Use the original file, or import that column as text"
    )


def _header(lines: list[str], delimiter: str | None) -> list[str]:
    """Return the names in the last line before the data, if there is one for each column."""
    first = next((i for i, line in enumerate(lines) if _is_data(line, delimiter)), 0)
    if not first:
        return []
    row = lines[first].rstrip()  # its last cells may be empty
    least, most = (len(_cells(text, delimiter)) for text in (row.rstrip(delimiter), row))
    for line in lines[first - 1 :: -1][:3]:  # a line of units, or a blank one, may follow it
        line = re.sub(r"\[.*?\]|\(.*?\)", "", line).lstrip("#% ").rstrip().rstrip(delimiter)
        for cells in (_cells(line, delimiter), line.split("," if "," in line else None)):
            if least <= len(cells) <= most and any(map(meaning, cells)):
                return cells
    return []


def _is_data(line: str, delimiter: str | None) -> bool:
    """A column of file names may come first."""
    cells = _cells(line, delimiter)
    return (
        not line.startswith("#")
        and any(map(_DATA_LINE.match, cells[:3]))
        and bool(_DATA_LINE.match(line) or any(_row([cell], delimiter) for cell in cells[1:3]))
    )


def _lines(text: IO[str], name: str) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(iter(lambda: text.readline(LONGEST_LINE), ""), 1):
        line = line.strip("\0\ufeff")  # a power loss leaves a file padded with zeros
        if len(line) == LONGEST_LINE:
            raise EqfError(f"{name} is no table: line {number} has over {LONGEST_LINE} characters")
        if line.strip():
            yield number, line


def _delimiter(lines: list[str], needed: int) -> str | None:
    """Choose the separator that gives the most rows of numbers. None stands for spaces."""
    scores: Counter[str | None] = Counter()
    for delimiter in (";", "\t", "|", None, ","):  # a comma may be a decimal mark, so it is last
        for line in lines:
            cells = _cells(line, delimiter)
            if len(cells) >= needed and _row(cells[: needed - 1], delimiter) is not None:
                scores[delimiter] += 1
    return max(scores, key=scores.__getitem__, default=",")


def _cells(line: str, delimiter: str | None) -> list[str]:
    if '"' in line and delimiter:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            return []
    else:
        cells = line.rstrip("\n").split(delimiter)
    return cells


def _row(cells: list[str], delimiter: str | None) -> list[float] | None:
    try:
        return list(map(float, cells))
    except ValueError:
        pass
    row = []
    for cell in cells:
        cell = cell.strip().strip("'\"").replace("\u2212", "-")
        cell = _GROUPING.sub("", cell)
        if delimiter is None and cell.endswith(","):
            return None  # the comma separates, with a space after it
        try:
            row.append(math.nan if cell.lower() in _EMPTY_CELLS else float(cell.replace(",", ".")))
        except ValueError:
            return None
    return None if math.isnan(row[0]) else row


def _is_cut(cells: list[str], before: deque[list[str]]) -> bool:
    """Judge a last line without a newline: editors leave those too, but whole."""
    if not before or not cells or not _DATA_LINE.match(cells[0]):
        return False
    if len(cells) < min(map(len, before)):
        return True
    return len(cells[-1].strip(" -")) < min(len(row[-1].strip(" -")) for row in before)
