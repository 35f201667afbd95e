"""Catch records, checked and put in order."""

import re
from typing import Any, NamedTuple

import numpy as np


class Records(NamedTuple):
    years: np.ndarray
    catches: np.ndarray
    abundance: np.ndarray  # the index, NaN in its gaps


def checked_records(years: Any, catches: Any, index: Any, unknowns: int) -> Records:
    columns = {"years": years, "catches": catches, "index": index}
    for name, column in columns.items():
        if np.ndim(np.asarray(column, dtype=object)) != 1:
            raise ValueError(
                f"{name} must be a flat list, array or column, with a value for each year."
            )
    lengths = {name: len(column) for name, column in columns.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"The columns differ in length: {lengths}. Use NaN for gaps in the index.")

    years, catches, index = _aligned(columns)
    years = _numbers(
        list(map(_year, years)), [f"The year in row {i + 1}" for i in range(len(years))]
    )
    for row in np.flatnonzero(~np.isfinite(years) | (years != np.round(years))):
        raise ValueError(f"The year in row {row + 1} is {years[row]}. Each must be a whole number.")
    years = years.astype(int)
    catches = _numbers(catches, [f"The catch for {year}" for year in years])
    index = _numbers(index, [f"The index for {year}" for year in years])
    records = Records(*(column[np.argsort(years)] for column in (years, catches, index)))
    _check_years(records.years)
    _check_values(records, unknowns)
    return records


def _aligned(columns: dict[str, Any]) -> list[Any]:
    """Columns that have labels are matched by them, in the order of the first."""
    labelled = {
        name: x for name, x in columns.items() if hasattr(x, "reindex") and hasattr(x, "index")
    }
    first, *others = list(labelled) or [""]
    for name in others:
        labels, wanted = labelled[name].index, labelled[first].index
        if labels.equals(wanted):
            continue
        if not labels.is_unique or set(labels) != set(wanted):
            raise ValueError(
                f"{first} and {name} have different labels, so their rows cannot be matched. Put "
                "them in one DataFrame, or pass .to_numpy() of each if the order is right."
            )
        columns = columns | {name: labelled[name].reindex(wanted)}
    return list(columns.values())


def _year(value: Any) -> Any:
    """The year of a date, or of text such as "1990" or "1990-01-01"; anything else as it is."""
    if isinstance(value, np.datetime64):
        return np.nan if np.isnat(value) else value.astype("datetime64[Y]").astype(int) + 1970
    if isinstance(value, str) and (
        found := re.fullmatch(r"(\d+)(\.0*|-\d\d-\d\d.*)?", value.strip())
    ):
        return int(found[1])
    return getattr(value, "year", value)


def _numbers(column: Any, labels: list[str]) -> np.ndarray:
    def number(value: Any, label: str) -> float:
        if value is None or value is np.ma.masked or type(value).__name__ == "NAType":
            return np.nan
        if not isinstance(value, str | bytes):
            try:
                return float(value)
            except (TypeError, ValueError):
                pass
        raise ValueError(
            f"{label} is text, {value!r}, where a number belongs. Convert the column to numbers, "
            "with NaN for a gap."
        )

    # One bad cell turns a whole column of a file into text, so blame that cell first.
    pairs = list(zip(column, labels, strict=True))
    for value, label in pairs:
        if isinstance(value, str) and not _reads_as_number(value):
            number(value, label)
    return np.array([number(value, label) for value, label in pairs])


def _reads_as_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _check_years(years: np.ndarray) -> None:
    for year, gap in zip(years, np.diff(years), strict=False):
        if gap == 0:
            raise ValueError(f"The year {year} is repeated. Give one row for each year.")
        if gap > 1:
            raise ValueError(
                f"The year {year + 1} is missing. Every year needs its catch; its index may be NaN."
            )


def _check_values(records: Records, unknowns: int) -> None:
    for year, catch, index in zip(*records, strict=True):
        if np.isnan(catch):
            raise ValueError(
                f"The catch for {year} is missing. Give an estimate, or 0 if there was none."
            )
        if not 0 <= catch < np.inf:
            raise ValueError(
                f"The catch for {year} is {catch:g}. It must be finite and not negative."
            )
        if index <= 0 or np.isinf(index):
            raise ValueError(
                f"The index for {year} is {index:g}. It must be finite and above 0; a gap is NaN."
            )
    seen = records.years[~np.isnan(records.abundance)]
    if len(seen) <= unknowns:
        raise ValueError(
            f"There are too few points: the index covers {len(seen)} years {seen.tolist()}, and "
            f"this fit needs at least {unknowns + 1}."
        )
    if not records.catches[:-1].any():
        raise ValueError(
            f"There is no catch before {records.years[-1]}, so nothing sets the size of the stock."
        )
