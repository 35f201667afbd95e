"""Numbers and years as people type them."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np

_MISSING = re.compile(
    r"|[-.?*_\u2012-\u2015]+|#?n[./]?[ad]\.?|nan|null|none|missing|no data|unknown|<na>|\\n|"
    r"#n/?[vdb]"
)


def cleaned(cell: Any) -> str:
    text = unicodedata.normalize("NFKC", str(cell)).replace("\u2212", "-").strip()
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
    """Of a date or a season such as 1990/91 too."""
    if hasattr(cell, "year"):
        return int(cell.year)
    if found := readings(cell):
        return next(
            (
                int(x)
                for x in sorted(found.values(), reverse=True)
                if x.is_integer() and 0 <= x < 1e4
            ),
            None,
        )
    text, month = cleaned(cell), r"(?:\d\d?|[A-Za-z]{3,9}\.?)"
    year_first = re.fullmatch(
        r"(\d{4})(?:[-/.\u2013]\d[-/.:\dTZ +]*| ?[*\u2020]+| ?\(?[a-z]\)?)", text
    )
    year_last = re.fullmatch(rf"{month}[-/. ]+(?:{month}[-/., ]+)?(\d{{4}})(?: [\d: APM]+)?", text)
    return int(parts[1]) if (parts := year_first or year_last) else None
