"""Workbooks, and the files of other statistical programs."""

import datetime
from decimal import Decimal
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import openpyxl
import pandas as pd
import pyarrow.parquet
import pyreadstat
import pytest
import rdata

import bayes_me as bme
from tests.helpers import gee2

FILES = Path(__file__).with_name("files")
PAIN = {0: "none", 1: "mild", 2: "severe"}
WRITERS = {
    "xlsx": lambda table, path: table.to_excel(path, index=False, startrow=2, startcol=1),
    "parquet": lambda table, path: table.set_index(["ID", "visit"]).to_parquet(path),
    "dta": lambda table, path: table.to_stata(path, write_index=False),
    "sav": pyreadstat.write_sav,
    "zsav": lambda table, path: pyreadstat.write_sav(table, path, compress=True),
    "por": lambda table, path: pyreadstat.write_por(table.rename(columns=short), path),
    "xpt": pyreadstat.write_xport,
    "rds": lambda table, path: rdata.write_rds(path, table),
    "RData": lambda table, path: rdata.write_rda(path, {"study": table}),
}


def short(name):
    return name[:8]


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_study_gives_the_same_estimates_from_every_format(suffix, small, tmp_path):
    WRITERS[suffix](small, path := tmp_path / f"study.{suffix}")
    table = bme.read_data(path).rename(columns={"TREATMEN": "treatment"})
    pd.testing.assert_frame_equal(gee2(table), gee2(small), rtol=1e-9)


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "dta", "sav", "rds"])
def test_half_a_file_is_refused(suffix, small, tmp_path):
    WRITERS[suffix](small, path := tmp_path / f"cut.{suffix}")
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(bme.DataError, match="not a whole"):
        bme.read_data(path)


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])
def test_labels_keep_the_order_of_their_codes(write, small, tmp_path):
    path = tmp_path / f"study.{write.__name__[-3:]}"
    write(small, path, variable_value_labels=dict.fromkeys("SW", PAIN))
    table = bme.read_data(path)
    assert table["S"].cat.ordered
    assert table["S"].cat.categories.tolist() == ["none", "mild", "severe"]
    found = gee2(table)
    assert found.index[:3].tolist() == ["S>=mild", "S>=severe", "W[T.mild]"]
    np.testing.assert_allclose(found, gee2(small), rtol=1e-9)
    assert bme.read_data(path, types={"S": "number"})["S"].tolist() == small["S"].tolist()


def test_declared_missing_codes_are_missing_and_undeclared_ones_warn(tmp_path):
    table = pd.DataFrame({"pain": [2, 9, 0, 1], "age": [40, 999, 51, 62]})
    labels = {"pain": PAIN | {9: "refused"}, "age": {999: "unknown"}}
    path = tmp_path / "study.sav"
    pyreadstat.write_sav(table, path, variable_value_labels=labels, missing_ranges={"pain": [9]})
    with pytest.warns(bme.DataWarning, match="'age' have labels .'999 = unknown'"):
        found = bme.read_data(path)
    assert found["pain"].cat.categories.tolist() == list(PAIN.values())
    assert found["pain"].cat.codes.tolist() == [2, -1, 0, 1]
    for code in (999, "unknown"):
        np.testing.assert_array_equal(
            bme.read_data(path, missing=[code])["age"], [40, np.nan, 51, 62]
        )


def test_labelled_times_do_not_lose_their_spacing(small, tmp_path):
    data = small.assign(visit=small["visit"].map({1: 0, 2: 6, 3: 24}))
    labels = {"visit": {0: "baseline", 6: "6 months", 24: "2 years"}}
    pyreadstat.write_dta(data, path := tmp_path / "study.dta", variable_value_labels=labels)
    with pytest.raises(bme.DataError, match="labels for the codes 0, 6, 24"):
        gee2(bme.read_data(path))
    pd.testing.assert_frame_equal(gee2(bme.read_data(path, types={"visit": "number"})), gee2(data))


@pytest.mark.parametrize("name", ["study.rds", "tibble.rds", "study.RData"])
def test_what_r_wrote(name):
    table = bme.read_data(FILES / name)
    assert table.astype(object).where(table.notna(), None).to_dict("list") == {
        "id": ["007", "007", "Zoë", None],
        "seen": [*pd.to_datetime(["2020-01-31", "2020-03-01"]), None, pd.Timestamp("1969-12-31")],
        "at": [pd.Timestamp("2020-01-31 12:30"), None, None, None],
        "since": [pd.Timedelta(0), pd.Timedelta(days=14), None, pd.Timedelta(days=7)],
        "pain": ["none", "severe", None, "mild"],
        "arm": ["placebo", "drug", "drug", "drug"],
        "grade": [0, 10, 2, 2],
        "count": [1, None, 3, 4],
        "smoker": [True, None, False, True],
        "weight": [70.5, None, 81, 64.25],
        "scaled": pytest.approx([-(1.5**0.5), 0, 1.5**0.5, 0]),
        "mood": ["good", "low", None, "fair"],
    }
    levels = {
        k: (table[k].cat.categories.tolist(), table[k].cat.ordered)
        for k in table.columns[[4, 5, 11]]
    }
    assert levels == {
        "pain": (["none", "mild", "severe"], True),
        "arm": (["placebo", "drug"], False),
        "mood": (["low", "fair", "good"], True),
    }


def test_an_r_file_must_hold_one_table_or_name_it():
    with pytest.raises(bme.DataError, match="several data frames: 'study', 'other'"):
        bme.read_data(FILES / "two.RData")
    assert bme.read_data(FILES / "two.RData", table="other")["x"].tolist() == [1, 2]
    with pytest.raises(bme.DataError, match="no data frame"):
        bme.read_data(FILES / "vector.rds")


def test_a_sas_data_set():
    table = bme.read_data(FILES / "study.sas7bdat")
    assert table["id"].isna().tolist() == [False, False, False, True]
    assert pd.Timestamp(table["seen"][1]) == pd.Timestamp("2020-03-01")
    np.testing.assert_array_equal(table["weight"], [70.5, np.nan, 81, 64.25])


def test_a_workbook_as_it_is_typed(tmp_path):
    book = openpyxl.Workbook()
    rows = [["Trial"], [], ["id ", "seen", "dose"], ["007", datetime.date(2020, 1, 31), 1.234]]
    for row in [*rows, [], ["012", "13.02.2020", " 2,5"], [13, None, "NA"]]:
        book.active.append(row)
    book.create_sheet("empty")
    book.save(path := tmp_path / "misnamed.csv")
    table = bme.read_data(path)
    assert table["id"].tolist() == ["007", "012", "13"]
    assert table["seen"].tolist()[:2] == list(pd.to_datetime(["2020-01-31", "2020-02-13"]))
    np.testing.assert_array_equal(table["dose"], [1.234, 2.5, np.nan])

    book.create_sheet("notes").append(["to do"])
    book.save(path)
    with pytest.raises(bme.DataError, match="several sheets: 'Sheet', 'notes'"):
        bme.read_data(path)
    pd.testing.assert_frame_equal(bme.read_data(path, table="Sheet"), table)


def test_a_sas_catalogue_beside_the_file_gives_its_labels(tmp_path, monkeypatch):
    table, path = pd.DataFrame({"pain": [2, 0], "age": [0, 1]}), tmp_path / "study.xpt"
    pyreadstat.write_xport(table, path, variable_format={"pain": "PAINF"})
    (tmp_path / "formats.sas7bcat").touch()
    # Only SAS can write a catalogue.
    catalogue = None, SimpleNamespace(value_labels={"PAINF": PAIN})
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda *_, **__: catalogue)
    assert bme.read_data(path).to_dict("list") == {"pain": ["severe", "none"], "age": [0, 1]}


def test_long_integer_ids_keep_their_digits(tmp_path):
    ids = [10**17 + 1, None, 10**17 + 2, -99]
    pyarrow.parquet.write_table(pyarrow.table({"id": ids}), path := tmp_path / "ids.parquet")
    assert bme.read_data(path, missing=[-99])["id"].dropna().tolist() == ids[::2]
    assert bme.read_data(path, types={"id": "text"})["id"][0] == str(ids[0])
    with pytest.raises(bme.DataError, match="more digits than a float"):
        bme.GLMM("y ~ 1", pd.DataFrame({"id": ids, "y": range(4)}), subject="id")


def test_a_labelled_unknown_at_the_end_of_the_scale_warns(small, tmp_path):
    data = small.assign(S=small["S"].mask(small.index % 20 == 0, 9))
    labels = {"S": PAIN | {9: "unknown"}}
    pyreadstat.write_dta(data, path := tmp_path / "study.dta", variable_value_labels=labels)
    for table in (data, bme.read_data(path)):
        with pytest.warns(bme.DataWarning, match="code 9 stands apart"):
            bme.Ordinal("S ~ W", table, subject="ID")
    model = bme.Ordinal("S ~ W", bme.read_data(path, missing=["unknown"]), subject="ID")
    assert "none < mild < severe\n" in repr(model)


def test_an_untidy_r_workspace():
    table = bme.read_data(FILES / "workspace.RData")
    assert table["arm"].cat.codes.tolist() == [0, -1, 1]
    with pytest.raises(bme.DataError, match="Several columns are named 'y'"):
        bme.read_data(FILES / "twice.rds")


def test_dates_that_a_spreadsheet_half_converted_warn(tmp_path):
    cells = {"id": [1, 2], "seen": [datetime.date(2024, 1, 2), "15/02/2024"], "day": 20240131}
    pd.DataFrame(cells).to_excel(path := tmp_path / "dates.xlsx", index=False)
    with pytest.warns(bme.DataWarning, match="swapped"):
        assert bme.read_data(path)["day"][0] == pd.Timestamp("2024-01-31")


@pytest.mark.parametrize("storage", ["int8", "int32"])
def test_stata_integers_with_a_gap_keep_their_labels_and_missing_codes(storage, tmp_path):
    table = pd.DataFrame({"pain": [0, 1, 2, None, -99], "age": [50, -99, 60, 70, None]})
    table.astype(storage.title()).to_stata(
        tmp_path / "x.dta", write_index=False, value_labels={"pain": PAIN | {-99: "refused"}}
    )
    found = bme.read_data(tmp_path / "x.dta", missing=[-99])
    assert found["pain"].cat.categories.tolist() == list(PAIN.values())
    assert found["pain"].cat.codes.tolist() == [0, 1, 2, -1, -1]
    np.testing.assert_array_equal(found["age"].to_numpy(), [50, np.nan, 60, 70, np.nan])


def test_decimals_and_single_precision_take_missing_codes_too(tmp_path):
    columns = {
        "exact": [Decimal("1.5"), Decimal("-99.0"), None],
        "single": np.float32([99.9, 2, 3]),
        "long": [Decimal(2**70 + 1), Decimal(2**70 + 2), Decimal(-99)],
    }
    pd.DataFrame(columns).to_parquet(tmp_path / "x.parquet")
    found = bme.read_data(tmp_path / "x.parquet", missing=[-99, 99.9])
    np.testing.assert_array_equal(found["exact"].to_numpy(), [1.5, np.nan, np.nan])
    np.testing.assert_array_equal(found["single"], [np.nan, 2, 3])
    assert found["long"].dropna().tolist() == [2**70 + 1, 2**70 + 2]
