"""Catch records from files, as people save and type them."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from continuous._cells import Broken, Row, Table, tables_in
from continuous._columns import check_other_columns, question, value_columns, year_column
from continuous._heading_rows import Wanted, heading_in, places_named
from continuous._headings import PARTS
from continuous._numerals import is_missing, marks_shown, readings, shows_thousands
from continuous._rows import records_under

Sheet = str | int


class _Column(NamedTuple):
    part: str
    heading: str
    file: str
    values: dict[int, float]  # by year
    is_one_of_many: bool = False  # in a file of indices


def read_records(
    path: Any,
    columns: Mapping[str, str | Sequence[str]] | None = None,
    *,
    decimal: str | None = None,
    stock: str | int | None = None,
    sheet: Sheet | Sequence[Sheet] | None = None,
) -> Any:
    """Read yearly catches and indices of abundance from CSV or Excel files of up to 5 MB.

    The separator, the decimal mark and the encoding are found. Titles, blank rows, a row of units,
    totals and notes are left out. Headings may be in any case, have units in brackets, or be usual
    names such as "landings" and "CPUE", but not "Catch limit" or "Survey month".

    Parameters
    ----------
    path : str or Path, or a list of them
        Several files are joined by year. If one is named for its indices, as "cod_cpue.csv" is, and
        no heading says what it holds, each of its columns is an index.
    columns : dict, optional
        The heading of any of "year", "catch" and "index". That of "index" may be a list.
    decimal : {".", ","}, optional
        The decimal mark, for a file in which a number such as 1,234 could be read both ways.
    stock : str, optional
        Which to read, where a column names several.
    sheet : name or number from 0, or a list of them, optional
        Which to read, of a workbook. Several are joined by year.

    Returns
    -------
    DataFrame
        With the columns `year`, `catch` and `index`, in order of the years. A list of indices keep
        their own headings. A gap is NaN. `attrs["columns"]` gives the headings that were taken.

    Raises
    ------
    ValueError
        If the file is ambiguous or cannot be read. The message names the cause and the line.
    """
    try:
        import pandas
    except ImportError:
        raise ImportError("read_records needs pandas: pip install pandas openpyxl") from None
    wanted = _wanted(columns, decimal)
    paths = [path] if isinstance(path, str | os.PathLike) else list(path)
    if not paths:
        raise ValueError("The list of paths is empty. Give at least one file.")
    sources = _sources(paths, sheet)
    found: list[_Column] = []
    has_stock = False
    for file, tables in sources:
        try:
            own, is_picked = _columns_in(file, tables, wanted, len(sources) > 1, decimal, stock)
        except ValueError as error:
            raise ValueError(f"{file}: {error}") from None
        found += own
        has_stock |= is_picked
    files = " and ".join(dict.fromkeys(file for file, _ in sources))
    if stock is not None and not has_stock:
        raise ValueError(f"{files}: No column names the stock {stock!r}. Leave out stock=.")

    year = next(column for column in found if column.part == "year")
    (catch,) = _taken("catch", found, wanted, files)
    indices = _taken("index", found, wanted, files)
    is_list = len(indices) > 1 or not isinstance((columns or {}).get("index", ""), str)
    if is_list and (clashes := {"year", "catch"} & {x.heading for x in indices}):
        raise ValueError(f"{files}: An index cannot keep the heading {clashes.pop()!r}. Rename it.")
    named = {"catch": catch} | {x.heading if is_list else "index": x for x in indices}
    years = sorted({year for column in found for year in column.values})
    series = {name: [x.values.get(year, np.nan) for year in years] for name, x in named.items()}
    table = pandas.DataFrame({"year": years, **series})
    index = [x.heading for x in indices] if is_list else indices[0].heading
    table.attrs["columns"] = {"year": year.heading, "catch": catch.heading, "index": index}
    return table


def _wanted(columns: Mapping[str, Any] | None, decimal: str | None) -> Wanted:
    wanted = {
        part: list(map(str, [names] if np.ndim(names) == 0 else names))
        for part, names in dict(columns or {}).items()
    }
    is_counted = all(len(x) == 1 or (x and part == "index") for part, x in wanted.items())
    if not set(wanted) <= set(PARTS) or not is_counted or decimal not in (None, ".", ","):
        raise ValueError(
            'columns maps "year", "catch" or "index" to a heading in the file, as in '
            '{"catch": "Tonnes"}, or "index" to a list of them; and decimal is "." or ",".'
        )
    return wanted


def _sources(paths: list[Any], sheet: Any) -> list[tuple[str, list[Table]]]:
    """For each file, or each sheet that is asked for, the file's name and what it may be."""
    asked = [] if sheet is None else [sheet] if np.ndim(sheet) == 0 else list(sheet)
    sources, unmet, seen = [], list(asked), []
    for path in paths:
        file = Path(path).name
        try:
            tables = list(tables_in(path))
        except ValueError as error:
            raise ValueError(f"{file}: {error}") from None
        sheets = [table.sheet for table in tables if table.separator is None]
        seen += sheets
        if not asked or not sheets:
            sources.append((file, tables))
            continue
        for one in asked:
            is_number = not isinstance(one, str) and 0 <= one < len(sheets)
            for i in ([one] if is_number else places_named(sheets, str(one)))[:1]:
                sources.append((file, [tables[i]]))
                unmet = [x for x in unmet if x != one]
    if unmet:
        there = f"The sheets are {seen}" if seen else "Only a workbook has sheets"
        raise ValueError(f"There is no sheet {unmet[0]!r}. {there}. Correct sheet=.")
    return sources


def _columns_in(
    file: str, tables: list[Table], wanted: Wanted, is_joined: bool, decimal: str | None, stock: Any
) -> tuple[list[_Column], bool]:
    """And whether the rows were picked out by `stock`."""
    if is_joined and "year" in wanted:  # the other files may have a usual heading for it
        rows = (row.cells for table in tables for row in table.rows)
        if not any(places_named(cells, wanted["year"][0]) for cells in rows):
            wanted = {part: names for part, names in wanted.items() if part != "year"}
    heading = heading_in(tables, wanted, is_joined, Path(file).stem)
    year = year_column(heading)
    records, is_picked = records_under(heading, year, stock)
    parts = {i: x for x in PARTS[1:] for i in value_columns(heading, x, year, records, wanted)}
    check_other_columns(heading, year, list(parts), records, wanted)
    in_file = marks_shown(row.at(i) for row in records.values() for i in parts)
    in_file = in_file or ({"."} if heading.separator == "," else set())
    found = [_Column("year", str(heading.row.at(year)), file, {})]
    for i, part in parts.items():
        values = _numbers(records, i, part, in_file, decimal)
        found.append(_Column(part, str(heading.row.at(i)), file, values, heading.is_of_indices))
    return found, is_picked


def _taken(part: str, found: list[_Column], wanted: Wanted, files: str) -> list[_Column]:
    own = [column for column in found if column.part == part]
    headings = [column.heading for column in own]
    groups = [places_named(headings, name) for name in wanted.get(part, [])]
    for name, places in zip(wanted.get(part, []), groups, strict=True):
        if not places:
            raise ValueError(f"{files}: There is no heading {name!r}, for the {part}.")
    if not own:
        raise ValueError(
            f"{files}: The headings have none for the {part}. Name it with "
            f'columns={{"{part}": ...}}.'
        )
    is_plain = all(len(places) == 1 for places in groups) if groups else len(own) == 1
    is_whole_file = all(x.is_one_of_many for x in own) and len(set(headings)) == len(headings)
    if not (is_plain or is_whole_file):
        raise question(part, f"In {files}", headings)
    return [own[places[0]] for places in groups] or own


def _numbers(
    records: dict[int, Row], place: int, part: str, in_file: set[str], decimal: str | None
) -> dict[int, float]:
    """`in_file` are the decimal marks that the rest of the file shows."""
    cells = [row.at(place) for row in records.values()]
    shown = marks_shown(cells) or in_file

    def number(row: Row, cell: Any) -> float:
        if isinstance(cell, Broken):
            raise ValueError(str(cell))
        if is_missing(cell):
            return np.nan
        found = {mark: x for mark, x in readings(cell).items() if decimal in (None, mark)}
        if len(set(found.values())) > 1:
            mark = "," if "," in cell else "."
            if mark not in shown and shows_thousands(cells, mark):
                del found[mark]
            elif shown == {mark}:
                found = {mark: found[mark]}
            else:
                small, large = sorted(found.values())
                raise ValueError(
                    f"In {row.place}, the {part} {cell!r} is ambiguous: it could be {small:g} or "
                    f"{large:g}. "
                    'Say which is the decimal mark, with decimal="." or ",", or leave out the '
                    "thousands separators."
                )
        value = next(iter(found.values()), np.nan)
        if not 0 <= value < np.inf:
            cause = "negative" if value < 0 else "not a number"
            raise ValueError(
                f"In {row.place}, the {part} {cell!r} is {cause}. Give a plain number, or leave a "
                "gap empty."
            )
        return value

    return {year: number(row, row.at(place)) for year, row in records.items()}
