"""Tables of numbers as spreadsheets, scripts and people save them."""

import csv
import io
import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from meshes.data.source import Array
from meshes.errors import MeshError
from meshes.preparation.elements import decode

MAX_BYTES = 100_000_000

_SEPARATORS = ("\t", ";", "|", ",", " ")
_TITLE_LINES, _HEAD = 200, 100_000
_PLAIN = str.maketrans(
    dict.fromkeys("\u2212\u2013\u2010\u2011", "-")
    | dict.fromkeys("\u00a0\u2009\u202f", " ")
    | dict.fromkeys("\u200b\ufeff\x1a", "")
    | {"\u2019": "'"}
    | {chr(code): chr(code - 0xFEE0) for code in range(0xFF0B, 0xFF1A)}  # digits and signs of full width
)
# By the decimal mark: a number, which may have its thousands set off.
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other}' ]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eEdD][-+]?\d+)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_FOR_FLOAT = {
    mark: str.maketrans({mark: ".", "d": "e", "D": "e"} | dict.fromkeys(f"{other}' "))
    for mark, other in (".,", ",.")
}

type _Row = tuple[int, list[str]]
"""A line's number and its cells."""


@dataclass(frozen=True)
class Sheet:
    """The rows below the header, or from the first row of numbers if ``names`` is None."""

    names: list[str] | None
    rows: list[_Row]
    separator: str

    @property
    def width(self) -> int:
        return len(self.names or self.rows[0][1])

    @property
    def span(self) -> str:
        return f"{self.rows[0][0]} to {self.rows[-1][0]}"

    def has_numbers(self, column: int) -> bool:
        return any(column < len(cells) and _is_numeric(cells[column]) for _, cells in self.rows)

    def numbers(self, columns: Iterable[int]) -> Array:
        """Some columns, whose every cell must be a finite number."""
        columns, width = list(columns), self.width
        for line, cells in self.rows:
            if len(cells) > width:
                hint = " Decimal commas need semicolons between the cells." * (self.separator == ",")
                raise MeshError(f"Line {line} has {len(cells)} cells, and the table {width} columns.{hint}")
        texts = [cells[i] if i < len(cells) else "" for _, cells in self.rows for i in columns]

        def place(i: int) -> str:
            row, column = divmod(i, len(columns))
            name = f"'{self.names[columns[column]]}'" if self.names else columns[column] + 1
            content = repr(texts[i][:40]) if texts[i] else "nothing"
            return f"Line {self.rows[row][0]} has {content} in column {name}"

        values = _plain_numbers(texts) if self.separator != ";" else None
        if values is None:
            plain = _FOR_FLOAT[self._decimal_mark(texts, place)]
            values = np.array([float(text.translate(plain)) for text in texts])
        if not np.isfinite(values).all():
            raise MeshError(f"{place(int(np.isfinite(values).argmin()))}, which is too large.")
        return values.reshape(-1, len(columns))

    def _decimal_mark(self, texts: list[str], place: Callable[[int], str]) -> str:
        """The one mark with which every cell is a number. 1,234 alone could have either."""
        misfits = {
            mark: next((i for i, text in enumerate(texts) if not number.fullmatch(text)), None)
            for mark, number in _NUMBER.items()
        }
        point, comma = misfits["."], misfits[","]
        if point is not None and comma is not None:
            worst = max(point, comma)
            if any(number.fullmatch(texts[worst]) for number in _NUMBER.values()):
                raise MeshError(
                    f"It mixes decimal points and commas. {place(comma)}. {place(point)}. Use one of them."
                )
            raise MeshError(f"{place(worst)}. Give a finite number there, or remove the line.")
        if point is not None or comma is not None:
            return "," if comma is None else "."
        # Where cells are set off by semicolons, it is mostly because the comma is the decimal mark.
        usual, unusual = ",." if self.separator == ";" else ".,"
        if (doubtful := next((i for i, text in enumerate(texts) if unusual in text), None)) is not None:
            raise MeshError(
                f"{place(doubtful)}, and no cell shows whether '{unusual}' marks decimals or thousands. "
                "Save the numbers without a separator of thousands, or with other than three decimals."
            )
        return usual


def read_sheet(path: Path, is_header: Callable[[list[str]], bool]) -> Sheet:
    """The table in a text file. Titles above it, empty rows, comments and repeated headers are left out."""
    if (size := path.stat().st_size) > MAX_BYTES:
        raise MeshError(f"It has {size:,} bytes; the limit is {MAX_BYTES:,}. Give fewer points, or voxels.")
    content = path.read_bytes()
    text = content.decode("utf-16-le", "replace") if content[1:4:2] == b"\0\0" else decode(content)
    if "\0" in text:
        raise MeshError("It is not a text file. Save the sheet as CSV.")
    text = text if text.isascii() and "\x1a" not in text else text.translate(_PLAIN)
    try:
        separator, start, names = _layout(text, is_header)
        rows = [
            (line, cells)
            for line, cells in _rows(text, separator)
            if line >= start and cells != names and not _is_comment(cells, separator)
        ]
    except csv.Error as error:
        raise MeshError(f"It is not a table ({error}). Save the sheet as CSV.") from None
    if rows and names and not any(_is_numeric(c) or c.lower() in ("nan", "inf") for c in rows[0][1]):
        del rows[0]  # the units
    if not rows:
        raise MeshError("It has no row of numbers.")
    return Sheet(names, rows, separator)


def _layout(text: str, is_header: Callable[[list[str]], bool]) -> tuple[str, int, list[str] | None]:
    """The separator, the first line of the table, and the header if there is one."""
    heads = {s: list(itertools.islice(_rows(text[:_HEAD], s), _TITLE_LINES)) for s in _SEPARATORS}
    for separator, rows in heads.items():
        # A title may look like a header, so the last one above the numbers holds.
        above = rows[: next((i for i, (_, cells) in enumerate(rows) if _is_data(cells, separator)), None)]
        if headers := [(line, cells) for line, cells in above if is_header(cells)]:
            return separator, headers[-1][0] + 1, headers[-1][1]
    for separator, rows in heads.items():
        for i, (line, cells) in enumerate(rows):
            if _is_data(cells, separator):
                if i and len(rows[i - 1][1]) == len(cells) and not _is_comment(rows[i - 1][1], separator):
                    found = ", ".join(rows[i - 1][1])[:100]
                    raise MeshError(f"Line {rows[i - 1][0]} names its columns {found}. Two must be x and y.")
                return separator, line, None
    raise MeshError("It has no row that names the columns x and y, and no row of three or more numbers.")


def _rows(text: str, separator: str) -> Iterator[_Row]:
    """The rows that are not empty, without the empty cells at their ends."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    for row in reader:
        cells = [cell.strip() for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        if separator == " " and cells[:1] in (["#"], ["%"]):
            cells[:2] = ["".join(cells[:2])]
        if cells:
            yield reader.line_num, cells


def _plain_numbers(texts: list[str]) -> Array | None:
    """The quick way, for numbers as programs write them."""
    try:
        return None if re.search(r"[^-+.0-9eE]", "".join(texts)) else np.array(list(map(float, texts)))
    except ValueError:
        return None


def _is_data(cells: list[str], separator: str) -> bool:
    return sum(map(_is_numeric, cells)) >= 3 and not _is_comment(cells, separator)


def _is_comment(cells: list[str], separator: str) -> bool:
    """A row of numbers may start with # too: in the error #N/A, or in a name such as #4."""
    return cells[0].startswith(("#", "%")) and (separator == " " or sum(map(_is_numeric, cells)) < 2)


def _is_numeric(cell: str) -> bool:
    return any(number.fullmatch(cell) for number in _NUMBER.values())
