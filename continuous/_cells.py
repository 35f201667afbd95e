"""A CSV or Excel file as the tables of cells that it may be meant as."""

import codecs
import csv
import io
import re
import shlex
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from continuous._numerals import RAISED

LARGEST_FILE, _LARGEST_UNPACKED = 5_000_000, 50_000_000  # bytes
_SEPARATORS = ",;\t|"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class Row(NamedTuple):
    place: str  # as a message names it
    cells: list[Any]

    def at(self, place: int) -> Any:
        return self.cells[place] if place < len(self.cells) else ""


class Broken(NamedTuple):
    """A spreadsheet's cell that looks like a gap, but is not one."""

    name: str
    fault: str

    def __str__(self) -> str:
        return f"The cell {self.name} {self.fault}"


class Table(NamedTuple):
    rows: list[Row]
    separator: str | None  # None for a sheet, and " " for columns set apart by spaces
    sheet: str = ""


def tables_in(path: Any) -> Iterator[Table]:
    with Path(path).expanduser().open("rb") as file:
        data = file.read(LARGEST_FILE + 1)
    if len(data) > LARGEST_FILE:
        raise ValueError(
            f"It is over {LARGEST_FILE // 10**6} MB, the limit. Keep only the yearly records."
        )
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        yield from _sheets(data)
        return
    text = _decoded(data).replace("\r\r\n", "\n").replace("\x1a", "")
    lines = io.StringIO(text, newline=None).readlines()
    for separator in _SEPARATORS:
        rows = _split(lines, separator)
        yield Table(rows, separator)
        if all(len([cell for cell in row.cells if cell]) <= 1 for row in rows):
            # A spreadsheet that did not know the separator has put each line in one cell.
            inner = ["".join(row.cells) for row in rows]
            yield from (Table(_split(inner, other), other) for other in _SEPARATORS)
    yield Table([Row(f"line {i}", _words(line)) for i, line in enumerate(lines, 1)], " ")


def _decoded(data: bytes) -> str:
    named = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if named is None and data[:200].count(0) > len(data[:200]) / 4:
        named = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        text = data.decode(named or "utf-8")
    except UnicodeDecodeError:
        text = data.decode("cp1252", "replace")
    if "\0" in text.rstrip("\0"):
        raise ValueError("It is neither text nor an Excel file. Save it as CSV or .xlsx.")
    return re.sub("[\ufeff\u200b\0]", "", text)


def _split(lines: list[str], separator: str) -> list[Row]:
    reader, rows, first = csv.reader(lines, delimiter=separator, skipinitialspace=True), [], 1
    try:
        for cells in reader:
            if any(re.search(rf"\n\d{{4}}{re.escape(separator)}\d", cell) for cell in cells):
                raise csv.Error("a quoted cell holds the records after it")
            rows.append(Row(f"line {first}", [cell.strip() for cell in cells]))
            first = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"From line {first} it cannot be read ({error}). Is a quote left open?"
        ) from None
    return rows


def _words(line: str) -> list[str]:
    line = re.sub(r" ?[(\[].*?[)\]]", "", line)  # units belong to the heading before them
    try:
        return shlex.split(line)
    except ValueError:
        return line.split()


def _sheets(data: bytes) -> Iterator[Table]:
    try:
        is_xlsx = False
        if data.startswith(b"PK"):
            archive = zipfile.ZipFile(io.BytesIO(data))
            if sum(own.file_size for own in archive.infolist()) > _LARGEST_UNPACKED:
                raise ValueError(f"unpacked, it is over {_LARGEST_UNPACKED // 10**6} MB, the limit")
            is_xlsx = "xl/workbook.xml" in archive.namelist()
        sheets = _by_openpyxl(data) if is_xlsx else _by_pandas(data)
    except ImportError as error:
        raise ImportError(f"{error}. Install it, or save the file as CSV.") from None
    except Exception as error:  # each reader of spreadsheets has errors of its own
        raise ValueError(
            f"It cannot be opened as a spreadsheet: {error}. Save it as CSV."
        ) from None
    clean = lambda cell: cell.strip() if isinstance(cell, str) else cell
    for name, sheet in sheets.items():
        rows = [Row(f"row {i}", list(map(clean, cells))) for i, cells in enumerate(sheet, 1)]
        yield Table(rows, None, str(name))


def _by_openpyxl(data: bytes) -> dict[str, list[list[Any]]]:
    """It is read twice, since a formula with no saved value otherwise reads as an empty cell."""
    from openpyxl import load_workbook

    def value(saved: Any, written: Any) -> Any:
        if saved.data_type == "e" and saved.value != "#N/A":
            return Broken(
                written.coordinate, f"holds {saved.value}. Mend it, or leave a gap empty."
            )
        if saved.value is None and written.data_type == "f" and saved.data_type == "n":
            remedy = "Open the file in a spreadsheet, and save it again."
            return Broken(written.coordinate, f"has a formula with no saved value. {remedy}")
        if isinstance(saved.value, list):  # text in several styles
            return "".join(map(_as_written, saved.value))
        return "" if saved.value is None else saved.value

    options = {"read_only": True, "rich_text": True}
    books = [load_workbook(io.BytesIO(data), data_only=x, **options) for x in (True, False)]
    sheets = {}
    for saved, written in zip(*(book.worksheets for book in books), strict=True):
        for sheet in saved, written:
            sheet.reset_dimensions()  # some programs write them wrongly
        rows = zip(saved.rows, written.rows, strict=True)
        sheets[saved.title] = [list(map(value, *pair)) for pair in rows]
    return sheets


def _as_written(part: Any) -> str:
    is_raised = getattr(getattr(part, "font", None), "vertAlign", None) == "superscript"
    return str(part).translate(str.maketrans("0123456789", RAISED)) if is_raised else str(part)


def _by_pandas(data: bytes) -> dict[str, list[list[Any]]]:
    """For other formats. An empty cell is read as text, so NaN stands for an error."""
    import pandas

    def value(cell: Any, row: int, column: int) -> Any:
        fault = "holds an error. Mend it, or leave a gap empty."
        return Broken(f"in row {row}, column {column},", fault) if pandas.isna(cell) else cell

    sheets = pandas.read_excel(io.BytesIO(data), None, header=None, dtype=object, na_filter=False)
    return {
        name: [
            [value(cell, i, j) for j, cell in enumerate(cells, 1)]
            for i, cells in enumerate(sheet.to_numpy().tolist(), 1)
        ]
        for name, sheet in sheets.items()
    }
