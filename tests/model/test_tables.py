"""The reader of tables: untidy files give what a clean one does, and doubtful ones a message."""

import os
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import schaefer

import harvestocp as ho
from harvestocp.model import limits
from harvestocp.model.tables.numerals import readings

CLEAN = "year,price\n2025,1.0\n2026,1.086\n2027,0.984\n2029,1250.5\n"
WANTED = (2025, 2026, 2027, 2029), (1.0, 1.086, 0.984, 1250.5)


def kept(series):
    found = schaefer(series={"s": series}).series["s"]
    return found.times, found.values


@pytest.fixture
def read(tmp_path):
    def columns(content, column="price", name="data.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return kept(ho.Series(file=tmp_path / name, time="year", column=column))

    return columns


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ";"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t").replace(".", ","),
        CLEAN.replace(",", "    "),
        CLEAN.replace(",", "\t", 2).replace(",", "  "),
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        ("Prix du marché, en €\n" + CLEAN).encode("cp1252"),
        CLEAN.replace("year,price", '" YEAR ", Price '),
        "Year and price forecast, 2024\n\n" + CLEAN + "\nSource: made up, 2024\n1 provisional\n",
        'A "title\n' + CLEAN + "Total,1253.57\n",
        CLEAN.replace("price\n", "price\n(AD),USD/kg\n") + "# 2030,9\n",
        CLEAN.replace("2027", "\n2027"),
        CLEAN.replace("1.086", "1.086,provisional"),
        CLEAN.replace("price", "price,source").replace("1.086", '1.086,"').replace("0.984", '0.984,"'),
        CLEAN.replace("price", "price,source").replace("1.086", '1.086,"two\nlines"'),
        "year\tprice\n2025   1.0\n2026\t1.086\n2027\t0.984\n2029  1250.5\n",
        "rank,year,price\n#1,2025,1.0\n#2,2026,1.086\n#3,2027,0.984\n#4,2029,1250.5\n",
        CLEAN + "\nyear,cost\n2025,3\n2026,4\n",
        CLEAN + ",,\nBIOLOGY,\n80, maxage\n0.036, M\n",
        "note,price,year,\nx,1.0,2025,\n,1.086,2026,\n7,0.984,2027,\ny,1250.5,2029,\n",
        "year,price\n2029,1250.5\n2028,NA\n2027,0.984\n2026,1.086\n2025.5,\n2025,1.0\n",
        CLEAN.replace("1250.5", '"1,250.5"'),
        "year;price\n2025;1\n2026;1,086\n2027;0,984\n2029;1.250,5\n",
        "year  catch   price\n2025      3     1.0\n2026          1.086\n"
        "2027      4   0.984\n2028      5\n2029      6  1250.5\n",
    ],
)
def test_an_untidy_file_gives_the_same_series(read, content):
    assert read(content) == WANTED


def test_a_workbook_gives_the_same_series(tmp_path):
    book = openpyxl.Workbook()
    for row in (["year", "price"], ["of landing", "in euros"]):
        book.active.append(row)
    sheet = book.create_sheet("Data")
    for row in [["A title"], [], [None, "Year", "Price"], *([None, *own] for own in zip(*WANTED)), [None, 2030, "NA"]]:
        sheet.append(row)
    book.save(tmp_path / "data.xlsx")
    assert kept(ho.Series(file=tmp_path / "data.xlsx", time="year", column="price")) == WANTED
    for cell, message in (("high", "the text 'high'"), ("=C4*1.02", "'price' has a formula with no saved value")):
        sheet["C5"] = cell
        book.save(tmp_path / "data.xlsx")
        with pytest.raises(ho.ModelError, match=f"sheet 'Data', row 5: {message}"):
            kept(ho.Series(file=tmp_path / "data.xlsx", time="year", column="price"))


def test_a_workbook_without_the_extra_names_it(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ho.ModelError, match=r'pip install "\.\[excel\]"'):
        read(b"PK\x03\x04", name="data.xlsx")


def test_arrays_and_frames_give_the_same_series():
    frame = pd.DataFrame({"Year": [*WANTED[0], 2030], "price": [*WANTED[1], np.nan]})[::-1]
    assert kept(ho.Series(frame["Year"].to_numpy(), frame["price"])) == WANTED
    assert kept(ho.Series(data=frame, time="year", column="price")) == WANTED
    assert kept(ho.Series(data=frame.set_index("Year"), time="year", column="price")) == WANTED
    assert kept(ho.Series(values=frame.set_index("Year")["price"])) == WANTED
    assert kept(frame) == kept({"times": WANTED[0], "values": WANTED[1]}) == WANTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            'year,price\n2025,950\n2026,"1,086"\n',
            r"row 3: 1,086 in 'price' is ambiguous: it may be 1.086 or 1086\. Write",
        ),
        ("year\tprice\n2025\t1.5\n2026\t1,086\n", r"row 3: 1,086 in 'price' is ambiguous"),
        ("year;price\n2025;950\n2026;1.086\n", r"row 3: 1.086 in 'price' is ambiguous"),
        ("year,price\n2025,1\n2026,1,086\n", r"row 3: .*ambiguous: a comma may have split"),
        (CLEAN + "2026,3\n", r"row 6: the time 2026 is repeated: row 3 has it too\. Keep one"),
        (CLEAN.replace("price", "prices"), r"row 1: there is no column 'price'\. Did you mean 'prices'"),
        (CLEAN.replace("0.984", "about 1"), r"row 4: the text 'about 1' in 'price' is not a number\. Write"),
        (CLEAN.replace("0.984", "inf"), r"row 4: the text 'inf'"),
        (CLEAN.replace("2029", "2029*"), r"row 5: the text '2029\*' in 'year'"),
        (CLEAN.replace("2026", "next"), r"row 3: the text 'next' in 'year'"),
        (CLEAN.replace("2026", ""), r"row 3: the time is missing"),
        ("year,price\n2025-01-01,1\n2025-01-02,2\n", r"row 2: 'year' holds a date"),
        (CLEAN.replace("2027", "\nForecast\n2027"), r"row 6: this looks like data"),
        (CLEAN + "2030;1.5\n", r"row 6: this looks like data"),
        (CLEAN + "\nHigh\n" + CLEAN, r"row 8: the headings of row 1 come again"),
        ('"year"\t"price"\n"1"\t2025\t1.5\n"2"\t2026\t2.5\n', r"row 2: it has more cells"),
        ("year,price,note\n2025,1,234,ok\n2026,900,ok\n", r"row 2: it has more cells"),
        (CLEAN.replace("0.984", "1.5¹"), r"row 4: the text '1.5¹'"),
        (CLEAN.replace("2027", "#REF!"), r"row 4: the text '#REF!'"),
        *((CLEAN + more, r"looks like data") for more in ("\n2030,3*", "\n2030,$3", "2030*,3*", "\nLater\n2090,3")),
        ("year price note\n2025 1 ok\n2026 2 ok\n2027 3 a rough guess only\n", r"row 4: this looks like data"),
        ("year catch price\n2025 3 1\n2026 2\n", r"row 3: it has 2 cells under 3 headings"),
        ("year,price,price\n2025,1,2\n", r"row 1: two columns are called 'price'"),
        ("year,price\n2025,NA\n", r"has no values"),
    ],
)
def test_a_doubtful_file_gets_its_row_cause_and_mend(read, content, message):
    with pytest.raises(ho.ModelError, match=r"series\.s: .*data\.csv.*" + message):
        read(content)


@pytest.mark.parametrize(
    "content",
    [
        "user:secret:1000:1000\nother:secret:1001:1001\n",
        "year price\nmachine secret\n",
        "my password is secret\nthen 1 2 3\nand 4 5 6\n",
        b"secret\x00\x01\x02",
        "year,price\n1,secret\n",
    ],
)
def test_no_message_quotes_a_file_that_is_no_table(read, content):
    with pytest.raises(ho.ModelError) as caught:
        read(content)
    assert "secret" not in str(caught.value).rpartition("data.csv")[2]


def test_only_regular_local_files_within_the_limit_are_read(tmp_path, monkeypatch, read):
    places = {
        tmp_path: "not a regular file",
        "https://example.invalid/a.csv": "only local files",
        "none.csv": "no file",
    }
    if hasattr(os, "mkfifo"):
        os.mkfifo(tmp_path / "pipe")
        places[tmp_path / "pipe"] = "not a regular file"
    for place, message in places.items():
        with pytest.raises(ho.ModelError, match=message):
            kept(ho.Series(file=place, time="year", column="price"))
    monkeypatch.setattr(limits, "TABLE_BYTES", 20)
    with pytest.raises(ho.ModelError, match="over the limit of 20 bytes"):
        read(CLEAN)


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_any_number_is_read_back_under_its_own_mark(number):
    assert readings(repr(number))["."] == readings(repr(number).replace(".", ","))[","] == number


def test_a_time_that_is_text_is_not_told_to_be_missing():
    with pytest.raises(ho.ModelError, match="Write the time as a number alone, or remove the row"):
        ho.load("schaefer").replace(series={"s": ho.Series(times=[2022, 2023, "2024*"], values=[1, 2, 3])})
