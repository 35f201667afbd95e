"""Catch records from a file, as people save and type them."""

import re
import unicodedata
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from continuous._cells import Row, Table, tables_in
from continuous._numerals import is_missing, marks_shown, readings, shows_thousands, year_of

# A heading is the first of these that it holds, so "catch per day" is an index.
_HEADINGS = {
    "index": r"ind(ex|ices?)|[cl]pue|abundance|survey|biomass|catch rate|(catch|landings) per "
    "(?!year)",
    "catch": r"catch(es)?|landings?|landed|yield|harvest|removals|captur[ae]s?|desembarques?|fang",
    "year": r"years?|yr|season|date|annee|an+o|jahr|jaar",
}
_NAMES = "year", "catch", "index"
_ASIDE = (
    r"se|sd|cv|ci|std|error|lower|upper|notes?|source|comments?|units?$|flag|effort(?<!unit effort)"
)
_SUMMARY = r"(grand |sub)?totals?|sum|summe|gesamt|mean|average|all( years)?"


class _Heading(NamedTuple):
    table: Table
    row: int
    places: dict[str, list[int]]  # of the columns that each name could be


def read_records(
    path: Any, columns: Mapping[str, str] | None = None, *, decimal: str | None = None
) -> Any:
    """Read yearly catches and an index of abundance from a CSV or Excel file of up to 5 MB.

    The separator, the decimal mark and the encoding are found. Titles, blank rows, a row of units,
    totals and notes are left out. Headings may be in any case, have units in brackets, or be usual
    names such as "landings" and "CPUE".

    Parameters
    ----------
    path : str or Path
    columns : dict, optional
        The file's heading for any of "year", "catch" and "index".
    decimal : {".", ","}, optional
        The decimal mark, for a file in which a number such as 1,234 could be read both ways.

    Returns
    -------
    DataFrame
        With the columns `year`, `catch` and `index`, in order of the years. A gap is NaN.

    Raises
    ------
    ValueError
        If the file is ambiguous or cannot be read. The message names the cause and the line.
    """
    try:
        import pandas
    except ImportError:
        raise ImportError("read_records needs pandas: pip install pandas openpyxl") from None
    columns = dict(columns or {})
    if not set(columns) <= set(_NAMES) or decimal not in (None, ".", ","):
        raise ValueError(
            'columns maps "year", "catch" or "index" to a heading in the file, as in '
            '{"catch": "Tonnes"}; and decimal is "." or ",".'
        )
    try:
        heading = _heading_in(list(tables_in(path)), columns)
        places = _one_column_each(heading)
        years, rows = _records(heading, places)
        numbers = _numbers(rows, places, heading.table.separator, decimal)
    except ValueError as error:
        raise ValueError(f"{Path(path).name}: {error}") from None
    return pandas.DataFrame({"year": years, **numbers}).sort_values("year", ignore_index=True)


def _plain(cell: Any, keep_units: bool = False) -> str:
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(cell))
    text = unicodedata.normalize(
        "NFKD", text if keep_units else re.sub(r"[(\[].*?[)\]]", " ", text)
    )
    return " ".join(
        re.findall(r"[^\W_]+", "".join(x for x in text if not unicodedata.combining(x)).casefold())
    )


def _places(cells: list[Any], columns: dict[str, str]) -> dict[str, list[int]]:
    places: dict[str, list[int]] = {name: [] for name in _NAMES}
    name: str | None
    for name, wanted in columns.items():
        for keep in True, False:
            places[name] = places[name] or [
                i for i, cell in enumerate(cells) if _plain(cell, keep) == _plain(wanted, True)
            ]
    taken = sum(places.values(), [])  # noqa: RUF017
    for i, cell in enumerate(cells):
        words = _plain(cell)
        has = lambda pattern, words=words: re.search(rf"\b(?:{pattern})(?:\b|(?=\d))", words)
        name = next(
            (
                name
                for name, pattern in _HEADINGS.items()
                if has(pattern) or re.fullmatch(pattern, words.replace(" ", ""))
            ),
            None,
        )
        if name == "catch" and re.search(r"(?i)\(.*(/|per )(?!y)|/(?!y)", str(cell)):
            name = "index"  # its units are per day or per hook
        if name and name not in columns and i not in taken and not has(_ASIDE):
            places[name].append(i)
    return places


def _headings(table: Table, columns: dict[str, str]) -> Iterator[_Heading]:
    for i, row in enumerate(table.rows):
        if (
            sum(isinstance(cell, str) and bool(re.search(r"[^\W\d]", cell)) for cell in row.cells)
            > 1
        ):
            yield _Heading(table, i, _places(row.cells, columns))


def _heading_in(tables: list[Table], columns: dict[str, str]) -> _Heading:
    """The last row that names all three before the first record does."""
    found: dict[str, _Heading] = {}
    nearest, score = None, lambda own: sum(map(bool, own.places.values()))
    for table in tables:
        for heading in _headings(table, columns):
            if nearest is None or score(heading) > score(nearest):
                nearest = heading
            if score(heading) == 3 and _leads_to_records(heading, columns):
                found.setdefault(table.sheet, heading)
                break
    if len(found) > 1:
        raise ValueError(
            f"The sheets {list(found)} each hold records. Save the one that you mean alone."
        )
    if found:
        return found.popitem()[1]
    if nearest is not None and score(nearest) == 3:
        raise ValueError(
            f"There are no records under the headings in {nearest.table.rows[nearest.row].place}."
        )
    if nearest is None or not score(nearest):
        raise ValueError(
            "No row has headings for the year, the catch and the index. Add one, or name yours "
            'with columns={"catch": ...}.'
        )
    row, lacking = nearest.table.rows[nearest.row], [x for x in _NAMES if not nearest.places[x]]
    raise ValueError(
        f"The headings in {row.place}, {[cell for cell in row.cells if cell != '']}, have none for "
        f"the {' or the '.join(columns.get(x, x) for x in lacking)}. Name it with "
        f'columns={{"{lacking[0]}": ...}}.'
    )


def _leads_to_records(heading: _Heading, columns: dict[str, str]) -> bool:
    for row in heading.table.rows[heading.row + 1 :]:
        if any(year_of(_cell(row, i)) is not None for i in heading.places["year"]):
            return True
        if all(_places(row.cells, columns).values()):
            break
    return False


def _one_column_each(heading: _Heading) -> dict[str, int]:
    row = heading.table.rows[heading.row]
    for name, places in heading.places.items():
        if len(places) > 1:
            raise ValueError(
                f"In {row.place}, {' and '.join(repr(row.cells[i]) for i in places)} could each be "
                f'the {name}. Say which, with columns={{"{name}": "{row.cells[places[0]]}"}}, or '
                "rename one."
            )
    return {name: places[0] for name, places in heading.places.items()}


def _cell(row: Row, place: int) -> Any:
    return row.cells[place] if place < len(row.cells) else ""


def _records(heading: _Heading, places: dict[str, int]) -> tuple[list[int], list[Row]]:
    head, *rows = heading.table.rows[heading.row :]
    years: dict[int, Row] = {}
    for i, row in enumerate(rows):
        first, *others = (_cell(row, place) for place in places.values())
        if (year := year_of(first)) is None:
            is_last = lambda i=i: all(year_of(_cell(x, places["year"])) is None for x in rows[i:])
            _check_aside(row, first, others, list(years.values()), places, is_last)
            continue
        if year in years:
            raise ValueError(
                f"The year {year} is repeated, in {years[year].place} and {row.place}. Give one "
                "row for each year."
            )
        width, separator = (
            max(k + 1 for k, cell in enumerate(row.cells) if cell != ""),
            heading.table.separator,
        )
        is_split = separator is not None and any(
            readings(cell) for cell in row.cells[len(head.cells) :]
        )
        if is_split or (separator == " " and width < len(head.cells)):
            raise ValueError(
                f"In {row.place} there are {width} values under {len(head.cells)} headings. Put "
                "quotes round a number that holds the separator, and write NA for a gap."
            )
        years[year] = row
    return list(years), list(years.values())


def _check_aside(
    row: Row, first: Any, others: list[Any], before: list[Row], places: dict[str, int], is_last: Any
) -> None:
    """A row with no year may be blank, units, a total or a note. Anything else may be a record."""
    words = [_plain(cell) for cell in row.cells if cell != ""]
    if any(re.match(rf"({_SUMMARY})\b", word) for word in words) or str(row.cells[:1]).startswith(
        "['#"
    ):
        return
    if not any(map(readings, others)):
        # One whose separators are of another kind has its whole record in the first cell.
        if not re.match(r"\d{4}\W+\d+\b(?!/)", str(first)):
            return
    elif first == "" and before and is_last():
        for mark, total in readings(others[0]).items():
            catches = (readings(_cell(own, places["catch"])).get(mark, 0) for own in before)
            if np.isclose(sum(catches), total, rtol=1e-3):
                return
    raise ValueError(
        f"In {row.place}, {first!r} is not a year. Correct it, or label the row as a total."
    )


def _numbers(
    rows: list[Row], places: dict[str, int], separator: str | None, decimal: str | None
) -> dict[str, list[float]]:
    cells = {name: [_cell(row, places[name]) for row in rows] for name in _NAMES[1:]}
    in_file = marks_shown(cell for column in cells.values() for cell in column)

    def number(name: str, row: Row, cell: Any) -> float:
        if is_missing(cell):
            return np.nan
        found = readings(cell)
        found = {mark: x for mark, x in found.items() if decimal in (None, mark)}
        if len(set(found.values())) > 1:
            mark = "," if "," in cell else "."
            shown = marks_shown(cells[name]) or in_file or ({"."} if separator == "," else set())
            if shows_thousands(cells[name], mark) and mark not in shown:
                del found[mark]
            elif shown == {mark}:
                found = {mark: found[mark]}
            else:
                small, large = sorted(found.values())
                raise ValueError(
                    f"In {row.place}, the {name} {cell!r} is ambiguous: it could be {small:g} or "
                    f"{large:g}. "
                    'Say which is the decimal mark, with decimal="." or ",", or leave out the '
                    "thousands separators."
                )
        value = next(iter(found.values()), np.nan)
        if not 0 <= value < np.inf:
            cause = "negative" if value < 0 else "not a number"
            raise ValueError(
                f"In {row.place}, the {name} {cell!r} is {cause}. Give a plain number, or leave a "
                "gap empty."
            )
        return value

    return {
        name: [number(name, *pair) for pair in zip(rows, column, strict=True)]
        for name, column in cells.items()
    }
