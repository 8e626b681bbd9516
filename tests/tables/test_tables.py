import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

import spatialpyro as spp

pytestmark = pytest.mark.filterwarnings("ignore:t[.]:spatialpyro.SpatialWarning")
CLEAN = "id,town,day,sales\n007,Zürich,2020-01-31,1234.5\n010,Genève,2020-02-03,\n120,São Paulo,2020-03-31,-0.25\n"
WANTED = {"id": ["007", "010", "120"], "town": ["Zürich", "Genève", "São Paulo"], "sales": [1234.5, np.nan, -0.25]}


def read(tmp_path, content, encoding="utf-8", **options):
    (tmp_path / "t.csv").write_bytes(content.encode(encoding))
    return spp.read_table(tmp_path / "t.csv", **options)


def assert_clean(frame):
    pd.testing.assert_frame_equal(frame.drop(columns="day"), pd.DataFrame(WANTED))
    assert list(frame["day"].dt.strftime("%F")) == ["2020-01-31", "2020-02-03", "2020-03-31"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.replace(",", "\t").replace("\n", "\r\n"),
        "Sales, by town\n\n"
        + CLEAN.replace(",\n", ",n/a\n\n").replace("town,", " town ,")
        + "\nSource: own survey, 2020\n",
        "sep=;\nid;town;day;sales;\n007;Zürich;31.01.2020;1.234,5;\n"
        "010;Genève;03.02.2020;.;\n120;São Paulo;31.03.2020;-0,25;\n;;;;",
        'Title,,,\nid,town,day,sales\n007,Zürich,1/31/2020,"1,234.50"\n'
        "010,Genève,2/3/2020,NA\n120,São Paulo,3/31/2020,(0.25)\nTotal,,,1234",
    ],
)
def test_as_people_save_it(tmp_path, content, encoding):
    assert_clean(read(tmp_path, content, encoding))


def test_chinese_text_and_what_is_reported(tmp_path):
    with pytest.warns(spp.SpatialWarning, match="read as gb18030.*Skipped .*工业企业"):
        frame = read(tmp_path, "工业企业\n企业,地区,销售\n华为,NA,1\n中兴,CN,2\n", "gb18030")
    assert frame.to_dict("list") == {"企业": ["华为", "中兴"], "地区": ["NA", "CN"], "销售": [1, 2]}


@pytest.mark.parametrize(
    ("content", "message", "options", "wanted"),
    [
        ("a,b\n1,2\n2,tbd\n3,4", "'tbd' in row 3, column 'b'.*na_values=", {"na_values": "tbd"}, [2, np.nan, 4]),
        ("a,b\n1,2\n2,3X\n3,4", "text=", {"text": "b"}, ["2", "3X", "4"]),
        ("a;b\n1;1,234\n2;5", "row 2, column 'b'.*decimal=", {"decimal": ","}, [1.234, 5]),
        (
            "a,b\n1,02/03/2020\n2,04/05/2020",
            "row 2, column 'b'.*dayfirst=",
            {"dayfirst": True},
            pd.to_datetime(["2020-03-02", "2020-05-04"]),
        ),
    ],
)
def test_an_ambiguity_names_its_cell_and_its_cure(tmp_path, content, message, options, wanted):
    with pytest.raises(spp.SpatialError, match=message):
        read(tmp_path, content)
    np.testing.assert_array_equal(read(tmp_path, content, **options)["b"], wanted)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b\n1,2\n3,4\n5,6\n7,8\n1,2,3\n4,5", "Row 6"),
        ("a,a\n1,2", "repeats"),
        ("1.5,2\n3,4", "column names"),
        ("a;b\n1.5;2,5", "mixes"),
    ],
)
def test_broken_files(tmp_path, content, message):
    with pytest.raises(spp.SpatialError, match=message):
        read(tmp_path, content)


def test_excel_stata_and_parquet(tmp_path):
    clean, book = read(tmp_path, CLEAN), openpyxl.Workbook()
    for row in [
        ["Sales"],
        [],
        list(clean),
        *(
            [int(a), b, datetime.date(c.year, c.month, c.day), d if d == d else "n/a"]
            for a, b, c, d in clean.to_numpy()
        ),
    ]:
        book.active.append(row)
    for cell in book.active["A"]:
        cell.number_format = "000"
    book.save(tmp_path / "t.xlsx")
    clean.to_stata(tmp_path / "t.dta", write_index=False, version=118)
    clean.set_index("id").to_parquet(tmp_path / "t.parquet")
    for suffix in ("xlsx", "dta", "parquet"):
        assert_clean(spp.read_table(tmp_path / f"t.{suffix}"))
    book.create_sheet("more").append([1])
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(spp.SpatialError, match="sheet="):
        spp.read_table(tmp_path / "t.xlsx")
    (tmp_path / "t.dta").write_bytes(b"nonsense")
    with pytest.raises(spp.SpatialError, match="Check that it is whole"):
        spp.read_table(tmp_path / "t.dta")


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "t.csv").open("wb") as file:
        file.truncate(3 * 2**30)
    with pytest.raises(spp.SpatialError, match="limit is 2 GB"):
        spp.read_table(tmp_path / "t.csv")


@pytest.mark.parametrize("cells", ["5%,7%,9%", "$5,$7,$9", "1.5,2.5,withheld,withheld,withheld"])
def test_numbers_in_disguise_never_pass_as_text(tmp_path, cells):
    with pytest.raises(spp.SpatialError, match="column 'b'"):
        read(tmp_path, "a;b\n" + "\n".join(f"1;{cell}" for cell in cells.split(",")))


def test_a_stray_byte_in_utf_8_is_pointed_out(tmp_path):
    (tmp_path / "t.csv").write_bytes(CLEAN.encode() + b"121,Orl\xe9ans,2020-04-01,1")
    with pytest.raises(spp.SpatialError, match="Line 5"):
        spp.read_table(tmp_path / "t.csv")
