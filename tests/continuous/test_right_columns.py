"""read_records takes the column that is right, and not one that only looks it."""

import itertools

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from continuous import read_records

YEARS, CATCHES, INDEX = [1998, 1999, 2000, 2001], [110, 120, 130, 95], [1.5, 1.4, 1.2, 1.3]
CLEAN = pd.DataFrame({"year": YEARS, "catch": np.array(CATCHES, float), "index": INDEX})
OTHER = [7, 9, 8, 6]


@pytest.fixture
def saved(tmp_path):
    def save(content, name="records.csv"):
        if isinstance(content, dict):
            pd.DataFrame(content).to_csv(tmp_path / name, index=False)
        elif name.endswith("xlsx"):
            book = openpyxl.Workbook()
            for row in content:
                book.active.append(row)
            book.save(tmp_path / name)
        else:
            (tmp_path / name).write_text("\n".join(content), encoding="utf-8")
        return tmp_path / name

    return save


NOT_CATCHES = (
    "Total allowable catch|Catch limit|Landed value (USD)|Harvest rate|Catch (USD)|Landings ($)|"
    "Catch quota (t)|Advised catch|Cumulative catch|Catch (% of TAC)|Catch/TAC|Yield per recruit|"
    "Harvest permits|Catch area|Maximum sustainable yield|Catch (CV)|landings_value|By-catch"
).split("|")
NOT_INDICES = (
    "Survey month|Survey depth (m)|Survey stations|Price index|NAO index|log CPUE|CPUE CV|"
    "Biomass target|Survey effort|Survey number|CPUE std error|Index weight|Fitted index"
).split("|")


@pytest.mark.parametrize(
    ("part", "heading"),
    [*(("catch", x) for x in NOT_CATCHES), *(("index", x) for x in NOT_INDICES)],
)
def test_a_word_that_gives_a_heading_another_meaning(saved, part, heading):
    with pytest.raises(ValueError, match=f"none for the {part}"):
        read_records(saved(CLEAN.rename(columns={part: heading}).to_dict("list")))
    found = read_records(saved({heading: OTHER} | CLEAN.to_dict("list")))
    assert found.equals(CLEAN)
    assert found.attrs["columns"] == {"year": "year", "catch": "catch", "index": "index"}


def test_headings_that_are_read(saved):
    years = "time|Fishing year|Season|Survey year|Year/Season".split("|")
    catches = (
        "Catch (t/a)|Catch (tonnes per annum)|Catch per year|Albacore catch|catch_cod|Harvest (kg)|"
        "Landed weight|Catch NW|Catch (t yr-1)|Catch area 3|Catch, all gears|Catch in numbers"
    ).split("|")
    indices = (
        "Catch/Effort|Std CPUE|Catch (kg/day)|Survey IBTS|Acoustic survey|Survey biomass (t)|"
        "C.P.U.E.|Catch rate|Catch per vessel|Index value|cpue_1000_hooks|Index (% of 1990)"
    ).split("|")
    for names in zip(itertools.cycle(years), catches, indices):
        found = read_records(saved(dict(zip(names, [YEARS, CATCHES, INDEX], strict=True))))
        assert found.equals(CLEAN)
        assert tuple(found.attrs["columns"].values()) == names


@pytest.mark.parametrize(
    ("part", "first", "second"),
    [
        ("index", "Nominal CPUE", "Std CPUE"),
        ("catch", "Catch SE", "Catch NW"),
        ("catch", "Catch (SE)", "Catch (NW)"),
        ("catch", "Total catch", "Landings"),
    ],
)
def test_two_that_could_serve_are_a_question(saved, part, first, second):
    path = saved({first: OTHER} | CLEAN.rename(columns={part: second}).to_dict("list"))
    with pytest.raises(ValueError, match=f"could each be the {part}"):
        read_records(path)
    assert read_records(path, {part: second}).equals(CLEAN)


def test_values_that_do_not_suit_the_part(saved):
    dates = np.add(YEARS, 0.625)
    for more in (
        {"year.index1": dates},
        {"Survey": dates},
        {"Time": OTHER},
        {"Survey": list("abcd")},
    ):
        assert read_records(saved(more | CLEAN.to_dict("list"))).equals(CLEAN)
    counted = CLEAN.rename(columns={"index": "CPUE"}).reset_index().to_dict("list")
    assert read_records(saved(counted)).equals(CLEAN)
    del counted["CPUE"]
    with pytest.raises(ValueError, match="holds the rows' numbers"):
        read_records(saved(counted))
    with pytest.raises(ValueError, match="'when' holds years or dates"):
        read_records(saved({"when": dates} | CLEAN.to_dict("list")), {"index": "when"})


def test_sole(published_data):
    found = read_records(path := published_data("sole_7a.csv"))
    assert found.attrs["columns"] == {"year": "year", "catch": "catch", "index": "index1"}
    assert_allclose(found["index"], pd.read_csv(path)["index1"])


def test_swordfish(published_data):
    paths = [published_data(f"swordfish_{part}.csv") for part in ("catch", "cpue")]
    catches, indices = (pd.read_csv(path) for path in paths)
    names = list(indices)[1:]
    for found in read_records(paths), read_records(paths[::-1], {"index": names}):
        assert list(found) == ["year", "catch", *names]
        assert found.attrs["columns"] == {"year": "Year", "catch": "Catch", "index": names}
        assert_allclose(found, catches.merge(indices), rtol=1e-12)


def test_files_are_joined_by_year(saved):
    catches = saved({"Year": YEARS, "Landings": CATCHES}, "a.csv")
    fleets = {"yr": [2002, 2000, 1999], "North": [3, 2, 1], "South": [6, 5, 4], "North CV": [1] * 3}
    found = read_records([catches, saved(fleets, "cod_cpue.csv")])
    assert list(found) == ["year", "catch", "North", "South"]
    assert_array_equal(found["North"], [np.nan, 1, 2, np.nan, 3])
    assert_array_equal(found["catch"], [*CATCHES, np.nan])
    paths = [catches, saved(fleets, "effort.csv")]
    with pytest.raises(ValueError, match=r'effort.csv: .*North.*columns=\{"index"'):
        read_records(paths)
    assert list(read_records(paths, {"index": ["South"]})) == ["year", "catch", "South"]
    assert list(read_records(paths, {"index": "South"})) == ["year", "catch", "index"]
    with pytest.raises(ValueError, match="no heading 'West'"):
        read_records(paths, {"index": ["South", "West"]})
    with pytest.raises(ValueError, match="'Landings' and 'catch' could each be the catch"):
        read_records([catches, saved(CLEAN.to_dict("list"))])


@pytest.mark.parametrize("year_row", [0, 1])
def test_a_heading_that_is_merged_over_gears(saved, year_row):
    heads = [[None, "Catch (t)", None, None, "CPUE"], [None, "Longline", "Baitboat", "Total", None]]
    heads[year_row][0] = "Year"
    rows = [[y, c - o, o, c, i] for y, c, o, i in zip(YEARS, CATCHES, OTHER, INDEX, strict=True)]
    found = read_records(saved(heads + rows, "a.xlsx"))
    assert found.equals(CLEAN)
    assert found.attrs["columns"]["catch"] == "Catch (t) Total"
    heads[1][3] = "Other"
    with pytest.raises(ValueError, match=r"Longline.*could each be the catch"):
        read_records(path := saved(heads + rows, "a.xlsx"))
    assert read_records(path, {"catch": "Catch (t) Other"}).equals(CLEAN)


@pytest.mark.parametrize(
    ("column", "cell", "says"),
    [
        (1, "=B2*2", "B3 has a formula with no saved value"),
        (2, "#REF!", "C3 holds #REF!"),
        (0, "=A2+1", "A3 has a formula"),
    ],
)
def test_a_broken_cell_is_named(saved, column, cell, says):
    rows = [[*CLEAN, "other"], *([*row, "=1/0"] for row in CLEAN.to_numpy().tolist())]
    assert read_records(saved(rows, "a.xlsx")).equals(CLEAN)
    rows[2][column] = cell
    with pytest.raises(ValueError, match=says):
        read_records(saved(rows, "a.xlsx"))


def test_a_last_record_is_never_dropped(saved):
    lines = ["Area,Year,Catch,CPUE", *(f"All,{y:.0f},{c},{i}" for y, c, i in CLEAN.to_numpy())]
    assert read_records(saved([*lines[:-1], "All,2001 (prov),95,1.3"])).equals(CLEAN)
    for last in "Total,1998-2001,455,", "Total,,455,", ",2001 is provisional,,":
        assert read_records(saved([*lines, last])).equals(CLEAN)
    for last in "All,200l,95,1.3", "Mean,~2002,95,1.3", "#REF!,#REF!,95,1.3":
        with pytest.raises(ValueError, match=r"line 6.*is not a year"):
            read_records(saved([*lines, last]))


@pytest.mark.parametrize("separator", ["\t", " "])
@pytest.mark.parametrize("names", [[1, 2, 3, 4], YEARS, list("abcd")])
def test_rs_row_names(saved, separator, names):
    rows = zip(names, YEARS, CATCHES, INDEX, strict=True)
    lines = ['"year" "catch" "index" "by"', *(f'"{n}" {y} {c} {i} "us"' for n, y, c, i in rows)]
    assert read_records(saved([line.replace(" ", separator) for line in lines])).equals(CLEAN)


def test_seasons_and_middles_of_years(saved):
    for years in ["98/99", "99/00", "00/01", "01/02"], np.add(YEARS, 0.5):
        assert read_records(saved(CLEAN.to_dict("list") | {"year": years})).equals(CLEAN)
    years = np.arange(1915, 2005)
    seasons = [f"{year % 100:02}/{(year + 1) % 100:02}" for year in years]
    found = read_records(saved({"season": seasons, "catch": 5, "cpue": 2}))
    assert_array_equal(found["year"], years)


@pytest.mark.parametrize("heading", ["Stock", "Unit of assessment"])
def test_several_stocks(saved, heading):
    both = pd.concat([CLEAN.assign(catch=1.0), CLEAN]).to_dict("list")
    for labels in np.repeat(["Cod", "Sole"], 4), ["Cod", "", "", "", "Sole", "", "", ""]:
        path = saved({heading: labels} | both)
        assert read_records(path, stock="sole").equals(CLEAN)
        for stock in None, "Hake":
            with pytest.raises(ValueError, match=r"\['Cod', 'Sole'\].*stock="):
                read_records(path, stock=stock)
    with pytest.raises(ValueError, match="No column names the stock 'Cod'"):
        read_records(saved(CLEAN.to_dict("list")), stock="Cod")


def test_sheets(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        CLEAN.assign(catch=1).to_excel(book, sheet_name="Cod")
        CLEAN.to_excel(book, sheet_name="Sole")
        CLEAN[["year", "catch"]].to_excel(book, sheet_name="Landed")
        CLEAN[["year", "index"]].to_excel(book, sheet_name="Seen")
    for sheet in "Sole", 1, ["Landed", "Seen"]:
        assert read_records(path, sheet=sheet).equals(CLEAN)
    for sheet in None, "Hake":
        with pytest.raises(ValueError, match=r"'Cod', 'Sole'.*sheet="):
            read_records(path, sheet=sheet)
