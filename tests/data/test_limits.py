import gzip
import io
import zipfile

import openpyxl
import pandas as pd
import pytest

from htsdl import HtsdlError, read


@pytest.mark.parametrize("year", ["2204", "2032", "2003", "0023", "9999", "1900"])
def test_a_mistyped_year_is_pointed_out(year, sales, save):
    path = save(sales.to_csv(index=False).replace("2023-01-27", f"{year}-01-27", 1))
    with pytest.raises(HtsdlError, match=f"(?=.*{year})(?=.*line 5).*mistyped"):
        read(path)


@pytest.mark.parametrize("typo", [2204, 24, 20240])
def test_a_mistyped_bare_year_is_pointed_out(typo):
    with pytest.raises(HtsdlError, match="row 9.*mistyped"):
        read(pd.DataFrame({"year": [*range(2015, 2024), typo], "y": 1.0}))


@pytest.mark.parametrize("times", [["2024-01-01", "2024-01-02", "2204-01-03"], [1, 2, 10**12]])
def test_a_stray_among_three_dates(times):
    with pytest.raises(HtsdlError, match="row 2.*mistyped"):
        read(pd.DataFrame({"ds": times, "y": 1.0}))


def test_a_far_date_can_be_cut_off_or_allowed(sales):
    sales.loc[15, "date"] += pd.Timedelta(weeks=100)
    assert read(sales, end="2023").length == 16
    assert read(sales, limits={"gap": 1000}).length == 116


def test_a_long_closure_is_no_stray(make_sales):
    weeks = pd.date_range("2019-01-04", periods=200, freq="W-FRI")
    panel = read(make_sales(weeks.delete(range(60, 120))))
    assert panel.length == 200
    assert any("No series has a row for 60 dates" in note for note in panel.notes)


@pytest.mark.parametrize(("name", "size"), [("rows", 64), ("nodes", 7), ("levels", 3), ("length", 16)])
def test_each_limit_can_be_moved(name, size, sales, tmp_path):
    sales.to_parquet(tmp_path / "a.parquet")
    for source in (sales, tmp_path / "a.parquet"):
        assert read(source, limits={name: size}).length == 16
        with pytest.raises(HtsdlError, match=f"{size} .*past the limit of {size - 1}.*data.limits.{name}"):
            read(source, limits={name: size - 1})


def test_memory_is_checked_before_the_grid_is_made():
    frame = pd.DataFrame({"key": [f"k{k}" for k in range(20_000)], "ds": range(0, 800_000, 40), "y": 1.0})
    with pytest.raises(HtsdlError, match="20,000 nodes over 799,961 dates needs about .* GB"):
        read(frame, "key", freq=1, date_format="steps", limits={"memory_gb": 64})


def test_horizon(sales, clean):
    clean.check_horizon(520)
    with pytest.raises(HtsdlError, match="data.limits.horizon"):
        read(sales, limits={"horizon": 12}).check_horizon(13)
    with pytest.raises(HtsdlError, match="2261"):
        clean.check_horizon(20_000)


def test_a_file_that_unpacks_too_far(save):
    with pytest.raises(HtsdlError, match="data.limits.expansion"):
        read(save(gzip.compress(b"0,0\n" * 2**20) * 5000))  # 20 GB
    with pytest.raises(HtsdlError, match="data.limits.unpacked_gb"):
        read(save(gzip.compress(b"0,0\n" * 1000)), limits={"unpacked_gb": 1e-6})


def test_a_workbook_that_unpacks_too_far(sales, save):
    data = io.BytesIO()
    sales.to_excel(data)
    with zipfile.ZipFile(data, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet2.xml", bytes(70_000_000))
    with pytest.raises(HtsdlError, match="data.limits.expansion"):
        read(save(data.getvalue(), "a.xlsx"))


def test_a_cell_in_the_far_corner(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(HtsdlError, match="XFD1048576.*memory"):
        read(tmp_path / "a.xlsx", limits={"memory_gb": 64})
