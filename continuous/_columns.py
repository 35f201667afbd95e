"""One column for each part, chosen by its values as well as its heading; or else a question."""

import json
from typing import Any

import numpy as np

from continuous._cells import Broken, Row
from continuous._heading_rows import Heading, Wanted
from continuous._headings import (
    could_be_a_region,
    is_another_share,
    is_second_best_year,
    is_something_else,
    names_a_total,
    plain,
)
from continuous._numerals import is_calendar, readings, year_of

_SURELY_COUNTED = 10  # rows; no index runs 1, 2, 3 ... for so long


def year_column(heading: Heading) -> int:
    places = heading.places["year"]
    has_years = lambda i: any(year_of(row.at(i)) is not None for row in heading.below)
    places = [i for i in places if has_years(i)] or places
    places = [i for i in places if not is_second_best_year(heading.row.at(i))] or places
    if len(places) > 1:
        raise question("year", f"In {heading.row.place}", [heading.row.at(i) for i in places])
    return places[0]


def value_columns(
    heading: Heading, part: str, year: int, rows: dict[int, Row], wanted: Wanted
) -> list[int]:
    """Several only if they were asked for, or are all that a file of indices holds."""
    names = heading.row.cells
    places = [i for i in heading.places[part] if i != year]
    values = {i: _values([row.at(i) for row in rows.values()]) for i in places}
    faults = {
        i: _fault(values[i], list(rows), part, part in wanted, len(places) > 1) for i in places
    }
    for i in places:  # pandas writes its row labels first, under "index"
        is_first = i == 0 and names[i] == "index" and part not in wanted and len(values[i]) > 2
        if is_first and (np.diff(np.sort(values[i])) == 1).all():
            faults[i] = "the rows' numbers"
    if places and all(faults.values()):
        raise ValueError(
            f"The column {names[places[0]]!r} holds {faults[places[0]]}, so it is not the {part}. "
            f'Name the right one with columns={{"{part}": ...}}.'
        )
    if part in wanted:
        for i in filter(faults.get, places):
            raise ValueError(f"The column {names[i]!r} holds {faults[i]}, so it is no {part}.")
        if len(places) <= len(wanted[part]):
            return places
    places = [i for i in places if not faults[i]]
    is_filled = lambda i: (
        np.isfinite(values[i]).any() or any(isinstance(row.at(i), Broken) for row in rows.values())
    )
    places = list(filter(is_filled, places)) or places
    if heading.is_of_indices:
        return places
    if len(places) == 1:
        places += [i for i, x in enumerate(names) if could_be_a_region(x, names[places[0]], part)]
        if part == "catch" and part not in wanted:
            shares = [i for i, x in enumerate(names) if is_another_share(x, names[places[0]])]
            places += [i for i in shares if i not in heading.places["index"]]
            values |= {i: _values([row.at(i) for row in rows.values()]) for i in places}
    if part == "catch" and len(places) > 1:
        places = _total_among(places, names, values) or places
    if len(places) > 1:
        raise question(part, f"In {heading.row.place}", [names[i] for i in sorted(places)])
    return places


def check_other_columns(
    heading: Heading, year: int, taken: list[int], rows: dict[int, Row], wanted: Wanted
) -> None:
    """One that was not taken may say that the values are of other years, or in several units."""
    for i, name in enumerate(heading.row.cells):
        cells = [row.at(i) for row in rows.values()]
        units = sorted({plain(cell) for cell in cells} - {""})
        if plain(name) in ("unit", "units") and len(units) > 1:
            raise ValueError(f"The column {name!r} names several units: {units}. Convert to one.")
        may_date_them = year < i < max(taken, default=0) and i not in taken and "year" not in wanted
        if not may_date_them or is_something_else(name, "year"):
            continue
        pairs = [(year_of(cell), own) for cell, own in zip(cells, rows, strict=True) if cell != ""]
        if len(pairs) > 2 and is_calendar(other for other, _ in pairs):
            offsets = {(other or 0) - own for other, own in pairs}
            if 0 not in offsets and (len(offsets) == 1 or i in heading.places["year"]):
                raise ValueError(
                    f"Column {i + 1} holds other years than {heading.row.at(year)!r} does, so "
                    "those after it may have their own. Put them in a file of their own, and give "
                    'both; or if one year serves all, name it with columns={"year": ...}.'
                )


def question(part: str, where: str, headings: list[Any]) -> ValueError:
    """It advises no one of them, for the first is as likely to be wrong as any."""
    every = json.dumps(list(map(str, headings)), ensure_ascii=False)
    is_several = part == "index" and len(set(headings)) > 1
    return ValueError(
        f"{where}, {' and '.join(map(repr, headings))} could each be the {part}. Say which, with "
        f'columns={{"{part}": ...}}'
        + (
            f', or take them all with columns={{"index": {every}}}.'
            if is_several
            else ", or rename one."
        )
    )


def _values(cells: list[Any]) -> np.ndarray:
    """Roughly: a doubt about the decimal mark is raised later, if the column is taken."""
    is_date = lambda cell: hasattr(cell, "year") or (not readings(cell) and year_of(cell))
    rough = lambda cell: (
        year_of(cell) if is_date(cell) else min(readings(cell).values(), default=None)
    )
    return np.array(list(map(rough, cells)), float)


def _fault(
    values: np.ndarray, years: list[int], part: str, is_named: bool, has_rivals: bool
) -> str:
    """What they are, if they cannot be a catch or an index."""
    seen = np.isfinite(values)
    apart = np.abs(values - years)[seen]
    if seen.sum() > 1 and is_calendar(years) and (apart < 2).all():
        return "years or dates"
    if part == "index" and not is_named and seen.all() and (np.diff(values) == 1).all():
        is_counter = values[0] == 0 or (
            values[0] == 1 and (has_rivals or len(values) >= _SURELY_COUNTED)
        )
        return "the rows' numbers" * bool(is_counter and len(values) > 2)
    return ""


def _total_among(places: list[int], names: list[Any], values: dict[int, np.ndarray]) -> list[int]:
    """The one that is called the total, if it is the sum of the others."""
    totals = [i for i in places if names_a_total(names[i])]
    if len(totals) != 1 or len(places) < 3:
        return []
    added = np.nansum([values[i] for i in places if i != totals[0]], 0)
    return totals if np.allclose(np.nan_to_num(values[totals[0]]), added, rtol=0.01) else []
