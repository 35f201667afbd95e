"""Which row of which table holds the headings, and the columns that each part could be."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from continuous._cells import Broken, Row, Table
from continuous._headings import PARTS, is_something_else, names_indices, parts_of, plain
from continuous._numerals import is_calendar, is_missing, readings, year_of

Wanted = Mapping[str, list[str]]  # the headings that the caller names, for each part


class Heading(NamedTuple):
    row: Row
    below: list[Row]
    separator: str | None
    places: dict[str, list[int]]  # of the columns that each part could be
    is_of_indices: bool = False  # its file's name, and not its headings, say that they are indices


class _Search(NamedTuple):
    wanted: Wanted
    is_joined: bool  # other files may hold the catch or the index
    title: str

    def heading(self, row: Row, below: list[Row], separator: str | None) -> Heading:
        places = _places(row.cells, self.wanted)
        is_bare = not (places["catch"] or places["index"] or "index" in self.wanted)
        if not (self.is_joined and is_bare and names_indices(self.title)):
            return Heading(row, below, separator, places)
        places["index"] = [
            i
            for i, cell in enumerate(row.cells)
            if _is_text(cell) and i not in places["year"] and not is_something_else(cell, "index")
            if plain(cell) != "n"
        ]
        return Heading(row, below, separator, places, True)

    def is_complete(self, heading: Heading) -> bool:
        year, *others = (set(heading.places[part]) for part in PARTS)
        if self.is_joined:
            return bool(year and any(others) and len(year.union(*others)) > 1)
        return bool(year and all(others) and len(year.union(*others)) > 2)


def heading_in(tables: list[Table], wanted: Wanted, is_joined: bool, title: str) -> Heading:
    """The last row that names all that is needed, before the first record."""
    found: dict[str, Heading] = {}
    nearest: Heading | None = None
    for table in tables:
        search = _Search(wanted, is_joined, table.sheet if names_indices(table.sheet) else title)
        for heading in _headings(table, search):
            if nearest is None or _score(heading) > _score(nearest):
                nearest = heading
            if search.is_complete(heading) and _leads_to_records(heading, search):
                found.setdefault(table.sheet, heading)
                break
    if len(found) > 1:
        raise ValueError(f"The sheets {list(found)} each hold records. Say which with sheet=.")
    if found:
        return found.popitem()[1]
    if nearest is None or not _score(nearest):
        raise ValueError(
            "No row has headings for the year, the catch and the index. Add one, or name yours "
            'with columns={"catch": ...}.'
        )
    if not (lacking := [part for part in PARTS if not nearest.places[part]]) or (
        search.is_complete(nearest)
    ):
        raise ValueError(f"There are no records under the headings in {nearest.row.place}.")
    advised = lacking[-1] if is_joined and "year" not in lacking else lacking[0]
    names = [" or ".join(wanted.get(part, [part])) for part in lacking]
    raise ValueError(
        f"The headings in {nearest.row.place}, {[x for x in nearest.row.cells if x != '']}, have "
        f'none for the {" or the ".join(names)}. Name it with columns={{"{advised}": ...}}.'
    )


def places_named(cells: list[Any], name: str) -> list[int]:
    """The closest spelling wins, and the units count only if that tells two headings apart."""
    spellings = str, lambda cell: plain(cell, True), plain
    for spelling, target in zip(spellings, [name, *[plain(name, True)] * 2], strict=True):
        if places := [i for i, cell in enumerate(cells) if cell != "" and spelling(cell) == target]:
            return places
    return []


def _score(heading: Heading) -> int:
    places = heading.places.values()
    return min(sum(map(bool, places)), len({i for own in places for i in own}))


def _is_text(cell: Any) -> bool:
    return isinstance(cell, str) and bool(re.search(r"[^\W\d]", cell)) and not readings(cell)


def _places(cells: list[Any], wanted: Wanted) -> dict[str, list[int]]:
    places: dict[str, list[int]] = {part: [] for part in PARTS}
    for part, names in wanted.items():
        places[part] = [i for name in names for i in places_named(cells, name)]
    taken = {i for own in places.values() for i in own}
    for i, cell in enumerate(cells):
        for part in parts_of(cell) - set(wanted) if _is_text(cell) and i not in taken else ():
            places[part].append(i)
    return places


def _headings(table: Table, search: _Search) -> Iterator[Heading]:
    for i, row in enumerate(table.rows):
        if not any(map(_is_text, row.cells)):
            continue
        below = table.rows[i + 1 :]
        if below and (both := _under_merged(row, below[0])):
            yield search.heading(both, below[1:], table.separator)
        if sum(map(_is_text, row.cells)) > 1:
            heading = search.heading(row, below, table.separator)
            if table.separator is not None and heading.places["year"] and _has_row_names(heading):
                heading = search.heading(Row(row.place, ["", *row.cells]), below, table.separator)
            yield heading


def _under_merged(top: Row, under: Row) -> Row | None:
    """Two rows as one, if a heading of the first spans several of the second."""
    if any(year_of(cell) is not None and is_calendar([year_of(cell)]) for cell in under.cells):
        return None
    named = [i for i, cell in enumerate(top.cells) if cell != ""]
    if len(named) == 1 and any("year" in parts_of(cell) for cell in under.cells[named[0] :]):
        return None  # a title
    cells, spanning, spans = [], "", False
    for i in range(max(len(top.cells), len(under.cells))):
        is_named = under.at(i) != "" and not is_missing(under.at(i))
        if top.at(i) != "" or not is_named:
            spanning = top.at(i) if is_named else ""
        else:
            spans |= bool(parts_of(spanning) - {"year"}) and not parts_of(under.at(i))
        own = top.at(i) or ("" if parts_of(under.at(i)) else spanning)
        cells.append(f"{own} {under.at(i) if is_named else ''}".strip())
    return Row(top.place, cells) if spans else None


def _has_row_names(heading: Heading) -> bool:
    """R writes no heading over them, so the years lie one column to the right of theirs."""
    place, width = heading.places["year"][0], len(heading.row.cells)
    rows = [row for row in heading.below if len(row.cells) >= width]
    if not rows or any(len(row.cells) != width + 1 for row in rows):
        return False
    here, right = ([year_of(row.at(i)) for row in rows] for i in (place, place + 1))
    if None in right:
        return False
    counts = len(right) > 2 and (np.diff(np.array(right)) == 1).all()
    if is_calendar(here):
        return here == right or bool(counts and is_calendar(right))
    return bool(is_calendar(right) or counts)


def _leads_to_records(heading: Heading, search: _Search) -> bool:
    for row in heading.below:
        cells = [row.at(i) for i in heading.places["year"]]
        if any(year_of(cell) is not None or isinstance(cell, Broken) for cell in cells):
            return True
        if search.is_complete(search.heading(row, [], heading.separator)):
            break
    return False
