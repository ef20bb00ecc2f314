"""Each kind of file and frame, and each way of saving text, against its clean twin."""

import bz2
import gzip
import io
import lzma
import zipfile
from decimal import Decimal

import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from htsdl import HtsdlError, read


def zipped(data):
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sales.csv", data)
    return out.getvalue()


def each_line(text, before="", after=""):
    return "".join(f"{before}{line}{after}\n" for line in text.splitlines())


TEXTS = {
    "plain": lambda text: text,
    "utf-8 with a mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "utf-16-le unmarked": lambda text: text.encode("utf-16-le"),
    "utf-16-be unmarked": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "cp1252": lambda text: text.encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "doubled cr": lambda text: text.replace("\n", "\r\r\n"),
    "no last line end": str.rstrip,
    "dos end mark": lambda text: text + "\x1a",
    "semicolons": lambda text: text.replace(",", ";"),
    "semicolons and decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "tabs": lambda text: text.replace(",", "\t"),
    "pipes": lambda text: text.replace(",", "|"),
    "declared separator": lambda text: "sep=~\n" + text.replace(",", "~"),
    "padded cells": lambda text: text.replace(",", " , "),
    "all quoted": lambda text: each_line(text.replace(",", '","'), '"', '"'),
    "quoted after spaces": lambda text: each_line(text.replace(",", '", "'), '"', '"'),
    "titles": lambda text: "Weekly sales, all stores\nPrinted:,2024-05-01\n\n" + text,
    "padded titles": lambda text: "Weekly sales,,,\nPrinted,2024-05-01,,\n,,,\n" + text,
    "comments": lambda text: "# region, store, week, sales\n" + text,
    "empty rows": lambda text: "\n\n" + text.replace("\nSouth", "\n\n,,,\nSouth") + "\n,,,\n",
    "empty columns": lambda text: each_line(text, ",", ",,"),
    "a comma after each row": lambda text: text.replace("\n", ",\n").replace("sales,", "sales"),
    "a comma after the header": lambda text: text.replace("sales", "sales,"),
    "total at the foot": lambda text: text + "Total,,,12345.67\n",
    "total under the dates": lambda text: text + ",,Grand Total,12345.67\n",
    "bare total at the foot": lambda text: text + "\n,,,12345.67\n",
    "remarks at the foot": lambda text: text + "Total,,,1\n\n(64 rows affected)\nMade on 2024-05-01\n",
    "files joined": lambda text: text.replace("\nSouth", "\nregion,store,date,sales\nSouth", 1),
    "names in another case": lambda text: text.replace("region,store,date,sales", " REGION ,Store\xa0,Date, Sales"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode(), 1),
    "xz": lambda text: lzma.compress(text.encode()),
    "zstd": lambda text: pa.compress(text.encode(), "zstd", asbytes=True),
    "zip": zipped,
}


@pytest.mark.parametrize("form", TEXTS)
def test_text(form, sales, clean, save, assert_same):
    path = save(TEXTS[form](sales.to_csv(index=False)))
    assert_same(read(path, "region/store", "date", "sales"), clean)
    assert_same(read(path), clean)


FRAMES = {
    "polars": pl.from_pandas,
    "lazy polars": lambda frame: pl.from_pandas(frame).lazy(),
    "polars categories": lambda frame: pl.from_pandas(frame).cast({"store": pl.Categorical, "date": pl.Date}),
    "arrow": pa.Table.from_pandas,
    "arrow batch": pa.RecordBatch.from_pandas,
    "arrow-backed": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "nullable": lambda frame: frame.convert_dtypes(),
    "unused categories": lambda frame: frame.astype({"region": pd.CategoricalDtype(["West", "South", "North"])}),
    "dates as categories": lambda frame: frame.astype({"date": "category"}),
    "keys in the index": lambda frame: frame.set_index(["region", "store", "date"]),
    "a series": lambda frame: frame.set_index(["region", "store", "date"])["sales"],
    "shuffled": lambda frame: frame.sample(frac=1, random_state=0),
    "date objects": lambda frame: frame.assign(date=frame.date.dt.date),
    "seconds": lambda frame: frame.astype({"date": "datetime64[s]"}),
    "decimals": lambda frame: frame.assign(sales=[Decimal(str(value)) for value in frame.sales]),
    "mixed objects": lambda frame: frame.assign(sales=[str(v) if k % 2 else v for k, v in enumerate(frame.sales)]),
    "other columns": lambda frame: frame.assign(tags=[["a"]] * len(frame), weekday=frame.date.dt.month_name()),
}


@pytest.mark.parametrize("form", FRAMES)
def test_frames(form, sales, clean, assert_same):
    assert_same(read(FRAMES[form](sales), "region/store", "date", "sales"), clean)
    assert_same(read(FRAMES[form](sales)), clean)


def test_the_frame_is_left_alone_and_not_shared(sales):
    before = sales.copy()
    read(sales).bottom.zero_()
    pd.testing.assert_frame_equal(sales, before)


def test_parquet_and_feather(sales, clean, tmp_path, assert_same):
    sales.sample(frac=1, random_state=0).to_parquet(tmp_path / "a.parquet", row_group_size=10)
    sales.to_feather(tmp_path / "a.feather")
    for name in ("a.parquet", "a.feather"):
        assert_same(read(tmp_path / name), clean)
        assert_same(read(str(tmp_path / name), "region/store", "date", "sales"), clean)


def test_periods_in_parquet(make_sales, tmp_path, assert_same):
    frame = make_sales(pd.date_range("2020-01", periods=14, freq="MS"))
    frame.assign(date=frame.date.dt.to_period("M")).to_parquet(tmp_path / "a.parquet")
    assert_same(read(tmp_path / "a.parquet"), read(frame))


def test_partitioned_folder_keeps_its_keys_as_text(sales, tmp_path, assert_same):
    sales["region"] = sales.region.map({"North": "007", "South": "7/8"})
    pq.write_to_dataset(pa.Table.from_pandas(sales), tmp_path / "sales", partition_cols=["region"])
    (tmp_path / "sales" / "_SUCCESS").touch()
    assert_same(read(tmp_path / "sales", "region/store", "date", "sales"), read(sales))
    assert_same(read(tmp_path / "sales"), read(sales))


def test_workbook_with_titles_merged_keys_and_a_total(sales, clean, tmp_path, assert_same):
    book = openpyxl.Workbook()
    book.active.append(["Ask Ann about this file"])
    sheet = book.create_sheet("Data")
    for row in (["Sales"], [], [None, *sales], *([None, *row] for row in sales.to_numpy().tolist())):
        sheet.append(row)
    sheet.append([None, "Total", None, None, sales.sales.sum()])
    sheet.merge_cells("B4:B35")
    book.save(tmp_path / "a.xlsx")
    assert_same(read(tmp_path / "a.xlsx"), clean)


def test_choice_of_sheet(sales, clean, tmp_path, assert_same):
    path = tmp_path / "a.xlsx"
    with pd.ExcelWriter(path) as book:
        sales.assign(sales=1).to_excel(book, sheet_name="Plan", index=False)
        sales.pivot(index=["region", "store"], columns="date", values="sales").to_excel(book, sheet_name="2023")
    for sheet in ("2023", 2023, 2):
        assert_same(read(path, sheet=sheet), clean)
    with pytest.raises(HtsdlError, match="'Plan', '2023'.*data.sheet"):
        read(path)
    with pytest.raises(HtsdlError, match="Did you mean 'Plan'"):
        read(path, sheet="Plans")


def test_a_code_page_is_reported_or_asked_for(sales, save):
    assert any("cp1252" in note and "Köln" in note for note in read(save(sales.to_csv().encode("cp1252"))).notes)
    path = save(sales.replace({"Köln": "Москва", "Zürich": "Омск"}).to_csv(index=False).encode("cp1251"))
    with pytest.raises(HtsdlError, match="Line 2.*'Москва' in cp1251.*data.encoding"):
        read(path)
    assert "North/Москва" in read(path, encoding="cp1251").hierarchy.ids


def test_header_and_delimiter_can_be_given(sales, clean, save, assert_same):
    path = save("a~b~c~d\n" + sales.to_csv(index=False, sep="~"))
    assert_same(read(path, header=2, delimiter="~"), clean)
    with pytest.raises(HtsdlError, match="data.delimiter"):
        read(path)


BROKEN = {
    "is empty": lambda text: "",
    "has no rows": lambda text: text.splitlines()[0],
    "no header": lambda text: text.split("\n", 1)[1],
    "Line 34 .* has 5 cells": lambda text: text.replace("New York", "New York, NY"),
    "quote opens on line 50": lambda text: text.replace("Rome", '"Rome', 1),
    "quote opens on line 2": lambda text: each_line(text, after=",x").replace("1676.02,x", '1676.02,"x'),
    "cut short": lambda text: gzip.compress(text.encode())[:-40],
    "damaged": lambda text: b"PAR1\x15" + text.encode(),
    "not a table": lambda text: b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(60) + b"\1",
    "JSON": lambda text: '[{"date": "2024-01-01", "y": 1}]',
    "'soon' on line 5": lambda text: text.replace("2023-01-27", "soon", 1),
    "is empty on line 5": lambda text: text.replace("2023-01-27", "", 1),
    "'2023-02-30' in column 'date' on line 7": lambda text: text.replace("\n", "\n\n", 2).replace("01-27", "02-30", 1),
    "'ask Ann' in column 'sales' on line 2": lambda text: text.replace("1676.02", "ask Ann"),
    "infinite on line 2": lambda text: text.replace("1676.02", "inf"),
    r"duplicate.*store='Köln' at 2023-01-06: line 2 \(1676.02\) and line 66": lambda text: text + text.split("\n")[1],
}


@pytest.mark.parametrize("message", BROKEN)
def test_broken_files(message, sales, save):
    with pytest.raises(HtsdlError, match=message):
        read(save(BROKEN[message](sales.to_csv(index=False))))


def test_missing_file_folder_and_column(sales, save, tmp_path):
    with pytest.raises(HtsdlError, match="no Parquet files"):
        read(tmp_path)
    path = save(sales.to_csv(index=False))
    with pytest.raises(HtsdlError, match="no file .*Did you mean 'sales.csv'"):
        read(tmp_path / "sale.csv")
    for options in ({"structure": "region/stores"}, {"per": "stores"}, {"target": "stores"}, {"time": "stores"}):
        with pytest.raises(HtsdlError, match=f"no column 'stores', which data.{next(iter(options))}.*mean 'store'"):
            read(path, **options)
    with pytest.raises(HtsdlError, match="Cannot read a list"):
        read([1, 2])


@pytest.mark.parametrize("labels", [["a", "b", "007"], ["a", None, "b"], [1, 2, 3], ["a", 2, 3.0]])
def test_a_long_column_of_repeated_objects_reads_as_its_text(labels):
    frame = pd.DataFrame({"ds": pd.date_range("2001-01-01", periods=1500).repeat(3), "y": range(4500)})
    frame["item"] = pd.Series(labels * 1500, dtype=object)
    # Equal strings need not be one object.
    frame.loc[2, "item"] = "".join(labels[2]) if isinstance(labels[2], str) else labels[2]
    text = frame.assign(item=frame["item"].replace({3.0: "3"}).astype("string"))
    pd.testing.assert_frame_equal(*(read(each, "item", "ds", "y", totals="keep").to_frame() for each in (frame, text)))
