"""Files that could be read without a fault, and wrongly."""

from zipfile import ZipFile

import openpyxl
import pytest
from openpyxl.xml.constants import SHARED_STRINGS, SHEET_MAIN_NS

from continuous import read_records

HEAD = "Year,Catch,CPUE"
ROWS = "2001,120,1.9/2002,150,1.7/2003,180,1.4"
FOUR = "2001,120,31,1.9/2002,150,47,1.7/2003,180,52,1.4"


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (path := tmp_path / "records.csv").write_text(text.replace("/", "\n"), encoding="utf-8")
        return read_records(path, **options)

    return read


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (f"{HEAD}/{ROWS}/2004,170\u00b9,1.2", "not a number"),
        (f"{HEAD}/{ROWS}//Year,CPUE,Catch/2004,1.2,170", "another table"),
        (f"{HEAD}/{ROWS}//Year,Catch (kg),CPUE/2004,170000,1.2", "another table"),
        (f'{HEAD},Notes/{ROWS},"new gear/2004,170,1.2,6" mesh/2005,1,1', "quote"),
        (f"{HEAD},Notes/{ROWS}/2004,1,180,1.4", "quotes round"),
        (f"{HEAD}/{ROWS}/2004 TAC,400,", "not a year"),
        ("Year,Catch,,CPUE/2001,1,2003,2/2002,3,2004,4/2003,5,2005,6", "other years"),
        ("Year,Catch,Unit,CPUE/2001,120,t,1.9/2002,150000,kg,1.7", "several units"),
        (f"Year,Trawl catch,Longline,CPUE/{FOUR}", "could each be"),
        (f"Year,Catch,Index (log scale)/{ROWS}", "none for the index"),
        ("index,Year,Catch/31,2001,120/30,2002,150/32,2003,180", "rows' numbers"),
    ],
)
def test_it_asks(read, text, words):
    with pytest.raises(ValueError, match=words):
        read(text)


def test_what_only_looks_like_those(read):
    assert list(read(f"{HEAD}/{ROWS}//{HEAD}/2004\u00b9,170,1.2").year) == [2001, 2002, 2003, 2004]
    assert list(read(f"{HEAD}/99,120,1.9/00,150,1.7/01,180,1.4").year) == [1999, 2000, 2001]
    assert list(read(f"Year,Trawl catch,Depth,CPUE/{FOUR}").catch) == [120, 150, 180]
    assert read("Year,Trawl catch,Longline,Total,CPUE/2001,120,31,151,1.9").catch[0] == 151


def test_a_raised_digit_in_a_spreadsheet(tmp_path):
    """Excel keeps text in a table of its own, which openpyxl does not write."""
    book = openpyxl.Workbook()
    book.active.append(HEAD.split(","))
    book.active.append([2001, 777, 1.4])
    book.save(plain := tmp_path / "plain.xlsx")
    runs = '<r><t>180</t></r><r><rPr><vertAlign val="superscript"/></rPr><t>1</t></r>'
    entry = f'<Override PartName="/xl/strings.xml" ContentType="{SHARED_STRINGS}"/></Types>'
    with ZipFile(plain) as old, ZipFile(path := tmp_path / "records.xlsx", "w") as new:
        new.writestr("xl/strings.xml", f'<sst xmlns="{SHEET_MAIN_NS}"><si>{runs}</si></sst>')
        for name in old.namelist():
            text = old.read(name).decode().replace('t="n"><v>777', 't="s"><v>0')
            new.writestr(name, text.replace("</Types>", entry))
    with pytest.raises(ValueError, match="not a number"):
        read_records(path)
