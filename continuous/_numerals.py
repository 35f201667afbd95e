"""Numbers and years as people type them."""

import datetime
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np

RAISED = "\u2070\u00b9\u00b2\u00b3\u2074\u2075\u2076\u2077\u2078\u2079"  # the digits
_MISSING = re.compile(
    r"|[-.?*_\u2012-\u2015]+|#?n[./]?[ad]\.?|nan|null|none|missing|no data|unknown|<na>|\\n|"
    r"#n/?[vdb]"
)


def cleaned(cell: Any) -> str:
    text = re.sub(f"[{RAISED}]+", "*", str(cell))  # a footnote's mark, and no digit of the number
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").strip()
    return re.sub(r'^="(.*)"$|^\'(.*?)\'?$', r"\1\2", text)  # how a spreadsheet keeps it as text


def is_missing(cell: Any) -> bool:
    return isinstance(cell, str) and bool(_MISSING.fullmatch(cleaned(cell).casefold()))


def readings(cell: Any) -> dict[str, float]:
    """What it is, for each decimal mark with which it is a number."""
    if not isinstance(cell, str):
        is_number = isinstance(cell, int | float | np.number) and not isinstance(cell, bool)
        return dict.fromkeys(".,", float(cell)) if is_number else {}
    found = {}
    for mark, other in ".,", ",.":
        apart = rf"[{other} '\u2019]"
        whole = rf"\d*|[1-9]\d{{0,2}}(?:{apart}\d{{3}})+|[1-9]\d?(?:{apart}\d\d)+{apart}\d{{3}}"
        parts = re.fullmatch(rf"([-+]?)({whole})(?:[{mark}](\d*))?([eE][-+]?\d+)?", cleaned(cell))
        if parts and (parts[2] or parts[3]):
            found[mark] = float(
                f"{parts[1]}0{re.sub(apart, '', parts[2])}.{parts[3] or 0}{parts[4] or ''}"
            )
    return found


def marks_shown(cells: Iterable[Any]) -> set[str]:
    """The decimal marks that these cells leave no doubt of."""
    return {mark for found in map(readings, cells) if len(found) == 1 for mark in found}


def shows_thousands(cells: Iterable[Any], mark: str) -> bool:
    """Whether a cell surely has this mark between its thousands."""
    return any(mark in str(cell) and set(readings(cell)) == set(".,") - {mark} for cell in cells)


def year_of(cell: Any) -> int | None:
    """Of a date, a time such as 1990.5, or a season such as 1990/91 or 90/91 too."""
    if hasattr(cell, "year"):
        return int(cell.year)
    if found := readings(cell):
        numbers = sorted(found.values(), reverse=True)
        years = [x for x in numbers if (x.is_integer() and 0 <= x < 1e4) or is_calendar([x])]
        return int(years[0]) if years else None
    if is_short_season(cell):
        year = 2000 + int(cleaned(cell)[:2])
        return year if year <= datetime.date.today().year else year - 100
    text, month = cleaned(cell), r"(?:\d\d?|[A-Za-z]{3,9}\.?)"
    year_first = re.fullmatch(
        r"(\d{4})(?:[-/.\u2013]\d[-/.:\dTZ +]*| ?[*\u2020]+| ?\(?[a-z]\)?)", text
    )
    year_last = re.fullmatch(rf"{month}[-/. ]+(?:{month}[-/., ]+)?(\d{{4}})(?: [\d: APM]+)?", text)
    return int(parts[1]) if (parts := year_first or year_last) else None


def is_short_season(cell: Any) -> bool:
    parts = re.fullmatch(r"(\d\d) ?[-/\u2013] ?(\d\d)", cleaned(cell))
    return parts is not None and (int(parts[1]) + 1) % 100 == int(parts[2])


def is_calendar(years: Iterable[float | None]) -> bool:
    """Whether they are years of our era, and not a count."""
    return all(year is not None and 1500 <= year < 2200 for year in years)
