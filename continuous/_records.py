"""Catch records, checked and put in order."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np


class Records(NamedTuple):
    years: np.ndarray
    catches: np.ndarray
    abundance: np.ndarray  # the index, NaN in its gaps


class Surveys(NamedTuple):
    """Records with any number of indices."""

    years: np.ndarray
    catches: np.ndarray
    indices: dict[Any, np.ndarray]
    is_single: bool  # one index was given, without a name

    def without_last(self, count: int) -> "Surveys":
        indices = {name: index[:-count] for name, index in self.indices.items()}
        return Surveys(self.years[:-count], self.catches[:-count], indices, self.is_single)


def checked_records(years: Any, catches: Any, index: Any, unknowns: int) -> Records:
    years, catches, (index,) = _in_order(years, catches, {"index": index})
    for year in years[np.isnan(catches)]:
        raise ValueError(
            f"The catch for {year} is missing. Give an estimate, or 0 if there was none."
        )
    seen = years[~np.isnan(index)]
    if len(seen) <= unknowns:
        raise ValueError(
            f"There are too few points: the index covers {len(seen)} years {seen.tolist()}, and "
            f"this fit needs at least {unknowns + 1}."
        )
    _check_fished(years, catches)
    return Records(years, catches, index)


def checked_surveys(years: Any, catches: Any, indices: Any) -> Surveys:
    """`indices` is one series, or several. A catch may be missing."""
    named = _several(indices, np.size(years))
    if named is not None and not named:
        raise ValueError("indices is empty. Give at least one index of abundance.")
    if "catch" in (named or ()):
        raise ValueError('An index is named "catch", which is the name of the catches. Rename it.')
    columns = {f"index {name!r}": x for name, x in named.items()} if named else {"index": indices}
    years, catches, series = _in_order(years, catches, columns)
    _check_fished(years, catches)
    return Surveys(years, catches, dict(zip(named or ["index"], series, strict=True)), not named)


def _several(indices: Any, years: int) -> dict[Any, Any] | None:
    """By name, or by number if they have none."""
    if isinstance(indices, Mapping) or hasattr(indices, "columns"):
        if len(set(names := list(indices))) < len(names):
            raise ValueError(f"Two indices have the same name, among {names}. Rename one.")
        return {name: indices[name] for name in names}
    if isinstance(indices, list | tuple) and any(np.ndim(x) for x in indices):
        if len(indices) != years:
            return dict(enumerate(indices))
        indices = np.array(indices, object)
    if np.ndim(indices) != 2:
        return None
    return dict(enumerate(indices.T if len(indices) == years else indices))


def _in_order(
    years: Any, catches: Any, indices: dict[str, Any]
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """`indices` are by what a message calls them."""
    columns = {"years": years, "catches": catches, **indices}
    for name, column in columns.items():
        if np.ndim(np.asarray(column, dtype=object)) != 1:
            raise ValueError(
                f"{name} must be a flat list, array or column, with a value for each year."
            )
    lengths = {name: len(column) for name, column in columns.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"The columns differ in length: {lengths}. Use NaN for gaps in the index.")

    years, catches, *series = _aligned(columns)
    years = _numbers(
        list(map(_year, years)), [f"The year in row {i + 1}" for i in range(len(years))]
    )
    for row in np.flatnonzero(~np.isfinite(years) | (years != np.round(years))):
        raise ValueError(f"The year in row {row + 1} is {years[row]}. Each must be a whole number.")
    years = years.astype(int)
    catches = _numbers(catches, [f"The catch for {year}" for year in years])
    numbers = {
        name: _numbers(index, [f"The {name} for {year}" for year in years])
        for name, index in zip(indices, series, strict=True)
    }
    order = np.argsort(years)
    _check_years(years[order])
    _check_values(years, catches, numbers)
    return years[order], catches[order], [index[order] for index in numbers.values()]


def _aligned(columns: dict[str, Any]) -> list[Any]:
    """Columns that have labels are matched by them, in the order of the first."""
    labelled = {
        name: x for name, x in columns.items() if hasattr(x, "reindex") and hasattr(x, "index")
    }
    if "years" not in labelled:
        columns = columns | {
            name: _by_year(name, x, columns["years"]) for name, x in labelled.items()
        }
        labelled = {name: columns[name] for name in labelled}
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


def _by_year(name: str, column: Any, years: Any) -> Any:
    """A column whose labels are years is matched by them to a plain list of years."""
    labels, wanted = list(map(_year, column.index)), list(map(_year, years))
    if not all(isinstance(x, int | np.integer) and 1500 <= x < 2200 for x in labels + wanted):
        return column
    if sorted(labels) != sorted(wanted):
        raise ValueError(
            f"{name} is labelled with other years than those given. Reindex it to them, or pass "
            "its .to_numpy() if the order is right."
        )
    return column if len(set(labels)) < len(labels) else column.set_axis(labels).reindex(wanted)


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


def _check_values(years: np.ndarray, catches: np.ndarray, indices: dict[str, np.ndarray]) -> None:
    for i in np.flatnonzero((catches < 0) | np.isinf(catches)):
        raise ValueError(
            f"The catch for {years[i]} is {catches[i]:g}. It must be finite and not negative."
        )
    for name, index in indices.items():
        for i in np.flatnonzero((index <= 0) | np.isinf(index)):
            raise ValueError(
                f"The {name} for {years[i]} is {index[i]:g}. It must be finite and above 0; a gap "
                "is NaN."
            )


def _check_fished(years: np.ndarray, catches: np.ndarray) -> None:
    if not len(years):
        raise ValueError("There are no records. Give a catch and an index for each year.")
    if not (catches[:-1] > 0).any():
        raise ValueError(
            f"There is no catch before {years[-1]}, so nothing sets the size of the stock."
        )
