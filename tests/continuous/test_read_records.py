"""One file, as people save and type it."""

import itertools

import numpy as np
import pandas as pd
import pytest

from continuous import read_records

CLEAN = pd.DataFrame(
    {
        "year": [1990, 1991, 1992, 1993],
        "catch": [15.9, 1234.5, 0, 28],
        "index": [61.89, np.nan, 0.125, 1.234],
    }
)
HEADINGS = (
    ["year", "catch", "index"],
    ["YEAR ", "Landings (t)", "CPUE [kg/h]"],
    ["Année", "total_catch", "Catch per unit effort"],
)


def lines(separator, mark=".", headings=HEADINGS[0], gap="", thousands=""):
    number = lambda x: gap if np.isnan(x) else f"{x:_g}".replace(".", mark).replace("_", thousands)
    quoted = lambda cell: f'"{cell}"' if separator in cell else cell
    rows = [headings, *([str(int(year)), *map(number, rest)] for year, *rest in CLEAN.to_numpy())]
    return [separator.join(map(quoted, row)) for row in rows]


@pytest.fixture
def read(tmp_path):
    def read(rows, encoding="utf-8", ending="\n", **options):
        (path := tmp_path / "records.csv").write_bytes(ending.join(rows).encode(encoding))
        return read_records(path, **options)

    return read


def test_separators_marks_headings_and_encodings(read):
    saved = [
        ("utf-8", "\n"),
        ("utf-8-sig", "\r\n"),
        ("cp1252", "\r"),
        ("utf-16", "\r\n"),
        ("utf-16-le", "\n"),
    ]
    for separator, mark, headings, how in itertools.product(",;\t|", ".,", HEADINGS, saved):
        assert read(lines(separator, mark, headings), *how).equals(CLEAN), (
            separator,
            mark,
            headings,
            how,
        )


@pytest.mark.parametrize(
    "change",
    [
        lambda rows: ["Albacore: year, catch, index", "Source: a report; table 3", "", *rows],
        lambda rows: ["sep=;", rows[0], ";t;kg per hook", *rows[1:]],
        lambda rows: [rows[0], "", ";;", *rows[:0:-1], "", ""],
        lambda rows: [*rows, "Total;1278,4;", "* provisional", "Updated 3 May 2020;;"],
        lambda rows: [*rows, ";1278,4;"],
        lambda rows: [*rows[:3], rows[0], "# a new survey", *rows[3:]],
        lambda rows: [f";{row};note;;" for row in rows],
        lambda rows: [f'"{row}"' for row in rows],
        lambda rows: [row.replace(";", " ; ") for row in rows],
        lambda rows: [rows[0], *(f"31/12/{row}" for row in rows[1:])],
        lambda rows: [rows[0], *(row.replace(";", "/91;", 1) for row in rows[1:])],
        lambda rows: [f"{rows[0]};Effort;CPUE SE", *(f"{row};3;0,1" for row in rows[1:])],
        lambda rows: lines(";", ",", gap="n/a", thousands="."),
        lambda rows: lines(";", ",", gap="-", thousands="\u202f"),
        lambda rows: lines(",", gap="NA", thousands=","),
        lambda rows: lines("   ", gap="NA"),
    ],
)
def test_what_surrounds_the_records(read, change):
    assert read(change(lines(";", ","))).equals(CLEAN)


def test_excel_and_headings_of_ones_own(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "records.xlsx") as book:
        pd.DataFrame({"About": ["our stock"]}).to_excel(book, sheet_name="notes")
        dated = CLEAN.assign(year=pd.to_datetime(CLEAN["year"].astype(str), format="%Y"))
        dated.rename(columns={"catch": "Tonnes"}).to_excel(
            book, sheet_name="data", startrow=3, startcol=1
        )
    assert read_records(path, {"catch": "tonnes"}).equals(CLEAN)
    with pytest.raises(ValueError, match=r"row 4.*none for the catch"):
        read_records(path)


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        (
            ["year,catch,index", "1990,15.9,1.5", '1991,"1,234",1.5'],
            "line 3, the catch '1,234' is ambiguous",
        ),
        (["year;catch;index", "1990;1.234;2"], "line 2.*ambiguous"),
        (
            ["title", "year,catch,landings,index", "1990,1,2,3"],
            "line 2, 'catch' and 'landings' could each",
        ),
        (
            ["year,catch,index", "1990,1,2", "", "1990,1,2"],
            "1990 is repeated, in line 2 and line 4",
        ),
        (["year,catch,index", "1990,15,9,2"], "line 2 there are 4 values"),
        (["year,catch,index", "1990,<5,2"], "line 2, the catch '<5' is not a number"),
        (["year,catch,index", "1990,5,-999"], "line 2.*negative"),
        (["year,catch,index", "1990,5,1", "199l,5,1"], "line 3, '199l' is not a year"),
        (["year,catch,index", "1990,5,1", "1991;5;1"], "line 3.*not a year"),
        (["year,catch,index", "1990,5,1", ",7,1"], "line 3.*not a year"),
        (["1990,5,1"], "No row has headings"),
        (["year,catch,index"], "no records"),
        (["x" * 5_000_001], "5 MB"),
    ],
)
def test_a_doubt_names_its_cause_and_its_line(read, rows, words):
    with pytest.raises(ValueError, match=words):
        read(rows)


def test_a_named_decimal_mark_settles_a_doubt(read):
    rows = ["year;catch;index", "1990;1.234;2"]
    assert [read(rows, decimal=mark)["catch"][0] for mark in ".,"] == [1.234, 1234]
