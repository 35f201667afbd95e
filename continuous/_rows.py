"""The rows under the headings that are records: one for each year, of one stock."""

import datetime
import re
from typing import Any

import numpy as np

from continuous._cells import Broken, Row
from continuous._heading_rows import Heading
from continuous._headings import names_no_record, names_stocks, parts_of, plain
from continuous._numerals import cleaned, is_short_season, readings, year_of

_SUMMARY = r"((grand |sub)?totals?|sum|summe|gesamt|mean|average|all( years)?)\b"
_REMARKED = r"(\d{4}(?:[-/]\d+)?) ?[(\[]?[^\W\d_][^\d]*"  # as in "1992 (prov)"

Dated = list[tuple[int, Row]]


def records_under(heading: Heading, place: int, stock: Any) -> tuple[dict[int, Row], bool]:
    """By year, which is in the column `place`; and whether they were picked out by `stock`."""
    numbered = [i for part in ("catch", "index") for i in heading.places[part] if i != place]
    years = [_year(row, place, numbered) for row in heading.below]
    dated = [
        (year, row) for year, row in zip(years, heading.below, strict=True) if year is not None
    ]
    last = max((i for i, year in enumerate(years) if year is not None), default=-1)
    usual_width = np.median([len(row.cells) for _, row in dated] or 0)
    for i, row in enumerate(heading.below):
        if years[i] is None:
            if i < last and any(year is not None for year in years[:i]):
                _check_same_headings(row, heading, [place, *numbered])
            _check_aside(row, place, numbered, [own for _, own in dated], i > last)
        else:
            _check_width(row, heading, usual_width)
    dated, is_picked = _of_one_stock(dated, heading, {place, *numbered}, stock)
    records: dict[int, Row] = {}
    for year, row in _with_centuries(dated, place):
        if year in records:
            raise ValueError(
                f"The year {year} is repeated, in {records[year].place} and {row.place}. Give one "
                "row for each year."
            )
        records[year] = row
    return records, is_picked


def _year(row: Row, place: int, numbered: list[int]) -> int | None:
    cell = row.at(place)
    if isinstance(cell, Broken):
        raise ValueError(str(cell))
    is_span = re.fullmatch(r"\d{4} ?[-\u2013] ?\d{2,4}", cleaned(cell))
    if is_span and any(re.fullmatch("totals?|sum|mean|average", plain(x)) for x in row.cells):
        return None
    remarked = re.fullmatch(_REMARKED, cleaned(cell))
    if remarked and any(readings(row.at(i)) for i in numbered):  # without numbers it is a footnote
        return None if names_no_record(remarked[0]) else year_of(remarked[1])
    return year_of(cell)


def _check_same_headings(row: Row, heading: Heading, taken: list[int]) -> None:
    """They may be repeated, as on each page. Other ones begin another table."""
    are_headings = "year" in parts_of(row.at(taken[0])) and any(
        parts_of(row.at(i)) for i in taken[1:]
    )
    if are_headings and any(
        plain(row.at(i), True) != plain(heading.row.at(i), True) for i in taken
    ):
        raise ValueError(
            f"In {row.place} another table begins, with other headings than in "
            f"{heading.row.place}. Give all records one order of columns and one unit."
        )


def _check_width(row: Row, heading: Heading, usual_width: float) -> None:
    width = max(k + 1 for k, cell in enumerate(row.cells) if cell != "")
    count = len(heading.row.cells)
    is_split = heading.separator is not None and any(map(readings, row.cells[count:]))
    if heading.separator == "," and width > usual_width and readings(row.cells[width - 1]):
        is_split |= bool(re.search(r",\d{1,3},\d{3}(?!\d)", ",".join(row.cells)))
    if is_split or (heading.separator == " " and width < count):
        raise ValueError(
            f"In {row.place} there are {width} values under {count} headings. Put quotes round a "
            "number that holds the separator, and write NA for a gap."
        )


def _check_aside(
    row: Row, place: int, numbered: list[int], records: list[Row], is_last: bool
) -> None:
    """A row with no year may be blank, units, a total or a note. Anything else may be a record."""
    cell = row.at(place)
    # "All" is no total if the records say it too, and nor is a row that names one year.
    labels = [x for i, x in enumerate(row.cells) if all(own.at(i) != x for own in records)]
    names_a_year = re.fullmatch(r"\D*\d{4}\D*", str(cell)) and not re.match(_SUMMARY, plain(cell))
    is_total = any(re.match(_SUMMARY, plain(x)) for x in labels) and not names_a_year
    is_comment = re.match(r"#(?![A-Z/0]+[!?]$|N/A$)", str(row.at(0)))
    if is_total or is_comment:
        return
    if not any(readings(row.at(i)) for i in numbered):
        # One whose separators are of another kind has its whole record in the first cell.
        if not re.match(r"\d{4}\W+\d+\b(?!/)", str(cell)):
            return
    elif cell == "" and records and is_last:
        for mark, total in readings(row.at(numbered[0])).items():
            added = sum(readings(own.at(numbered[0])).get(mark, 0) for own in records)
            if np.isclose(added, total, rtol=1e-3):
                return
    raise ValueError(
        f"In {row.place}, {cell!r} is not a year. Correct it, or label the row as a total."
    )


def _of_one_stock(
    dated: Dated, heading: Heading, taken: set[int], stock: Any
) -> tuple[Dated, bool]:
    years = [year for year, _ in dated]
    is_repeated = len(set(years)) < len(years)
    others = [i for i in range(len(heading.row.cells)) if i not in taken]
    for i in sorted(others, key=lambda i: not names_stocks(heading.row.at(i))):
        labels = _filled_down([row.at(i) for _, row in dated])
        names = list(dict.fromkeys(labels))
        is_named = names_stocks(heading.row.at(i))
        is_text = not all(readings(name) or not name for name in names)
        if not (is_text or (is_named and 2 * len(names) <= len(years))):
            continue
        if stock is not None:
            picked = [name for name in names if name.casefold() == str(stock).casefold()]
            if picked:
                return [x for x, label in zip(dated, labels, strict=True) if label in picked], True
        separates = is_repeated and len(set(zip(labels, years, strict=True))) == len(years)
        if (is_named and (len(names) > 1 or stock is not None)) or (
            separates and len(names) < len(years)
        ):
            fault = "several stocks" if stock is None else f"no stock {stock!r}, but"
            raise ValueError(
                f"The column {heading.row.at(i)!r} names {fault}: {names}. Say which with "
                "stock=, or add them up if they are parts of one."
            )
    return dated, False


def _filled_down(cells: list[Any]) -> list[str]:
    """A name is often written only beside its first row."""
    labels = [""]
    spellings: dict[str, str] = {}  # "cod" is the "Cod" of an earlier row
    for cell in cells:
        labels.append(spellings.setdefault(str(cell).casefold(), str(cell)) or labels[-1])
    return labels[1:]


def _with_centuries(dated: Dated, place: int) -> Dated:
    """Seasons such as 98/99, and years 99 and 00, follow one another, and end by today."""
    numbers = {year for year, _ in dated}
    wraps = {99, 0} <= numbers and max(numbers) < 100 and len(numbers) < 100
    if not dated or not (wraps or all(is_short_season(row.at(place)) for _, row in dated)):
        return dated
    years = np.unwrap([year for year, _ in dated], period=100).astype(int)
    years -= 100 * -((datetime.date.today().year - years.max()) // 100)
    return [(int(year), row) for year, (_, row) in zip(years, dated, strict=True)]
