"""Text files as people save them."""

import gzip

import numpy as np
import pandas as pd
import pytest

import bayes_me as bme
from tests.helpers import gee2, ignoring

CLEAN = """id,seen,arm,weight,note
007,2020-01-31,drug,70.5,café
007,2020-02-13,drug,,None
012,2020-11-02,placebo,1081.25,
"""
WANTED = {
    "id": ["007", "007", "012"],
    "seen": list(pd.to_datetime(["2020-01-31", "2020-02-13", "2020-11-02"])),
    "arm": ["drug", "drug", "placebo"],
    "weight": [70.5, None, 1081.25],
    "note": ["café", "None", None],
}


def each_line(change, text):
    return "".join(f"{change(line)}\n" for line in text.splitlines())


def european(text):
    return text.replace(",", ";").replace(".", ",")


FORMS = {
    "clean": str,
    "mark": lambda t: t.encode("utf-8-sig"),
    "utf-16": lambda t: t.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": lambda t: t.encode("utf-16-be"),
    "utf-32": lambda t: t.encode("utf-32"),
    "code page": lambda t: t.encode("cp1252"),
    "decimal commas": european,
    "declared delimiter": lambda t: "sep=;\n" + european(t),
    "bars": lambda t: t.replace(",", "|"),
    "windows": lambda t: t.replace("\n", "\r\n") + "\x1a",
    "old mac": lambda t: t.replace("\n", "\r"),
    "no last line end": str.rstrip,
    "blank rows": lambda t: "\n" + t.replace("\n", "\n\n,,,,\n  \n"),
    "title": lambda t: "Trial 2, by visit\nExported:,2021\n\n" + t,
    "padded title": lambda t: european("Trial 2,,,,\n,,,,\n" + t),
    "comment": lambda t: "# a, b, c, d, e, f, g, h, i, j, k, l\n" + t,
    "remark below": lambda t: t + "\nSource: the clinic\n",
    "total below": lambda t: t + "Total,,,1151.75,\n",
    "spaces": lambda t: each_line(lambda x: f" {x.replace(',', ' , ')}\u00a0", t),
    "quotes": lambda t: each_line(lambda x: '"' + x.replace(",", '", "') + '"', t),
    "empty columns": lambda t: each_line(lambda x: f",{x},,", t),
    "header again": lambda t: t + t.splitlines()[0],
    "NA": lambda t: t.replace(",,", ",NA,").replace(",\n", ",NA\n"),
    "dot": lambda t: t.replace(",,", ",.,").replace(",\n", ",.\n"),
    "gzip": lambda t: gzip.compress(t.encode()),
}


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


def as_lists(table):
    return table.astype(object).where(table.notna(), None).to_dict("list")


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_table(form, saved):
    with ignoring(bme.DataWarning):
        assert as_lists(bme.read_data(saved(FORMS[form](CLEAN)))) == WANTED


def test_every_form_of_a_study_gives_the_same_estimates(saved):
    data = bme.studies.simulate_ordinal(seed=0).data
    text = data.assign(ID=data["ID"].map("{:05}".format)).to_csv(index=False)
    head, rest = text.split("\n", 1)
    forms = [form(text) for form in FORMS.values()] + [f"{head.swapcase()}\n{rest}"]
    wanted = gee2(data)
    for content in forms:
        with ignoring(bme.DataWarning):
            table = bme.read_data(saved(content))
        pd.testing.assert_frame_equal(gee2(table), wanted, rtol=1e-9)


def test_another_letter_case_holds_for_predictions_but_not_for_dataframes(saved, small):
    table = bme.read_data(saved(small.rename(columns=str.swapcase).to_csv(index=False)))
    fit = bme.Ordinal("S ~ treatment", table, subject="ID", time="visit").fit("gee2")
    pd.testing.assert_frame_equal(fit.predict(table, draws=20), fit.predict(small, draws=20))
    with pytest.raises(bme.DataError, match="Did you mean 'id'"):
        bme.Ordinal("S ~ treatment", small.rename(columns=str.swapcase), subject="ID")


@pytest.mark.parametrize(
    "spelling",
    [
        *["%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d.%m.%Y", "%d.%m.%y", "%d/%m/%Y", "%m/%d/%Y"],
        *["%m/%d/%y", "%d-%m-%Y", "%d%b%Y", "%d-%b-%y", "%b %d, %Y", "%A, %d %B %Y"],
        *["%Y-%m-%dT%H:%M:%SZ", "%m/%d/%Y %I:%M %p", "%d%b%Y:%H:%M:%S", "%d.%m.%Y %H:%M"],
    ],
)
def test_dates_come_back(spelling, saved):
    rng = np.random.default_rng(0)
    step = "min" if "%M" in spelling else "D"
    offsets = rng.integers(0, 5_000_000 if step == "min" else 5000, 60)
    dates = pd.Series(pd.Timestamp("2003-01-01") + pd.to_timedelta(offsets, step))
    text = pd.DataFrame({"id": 1, "seen": dates.dt.strftime(spelling)}).to_csv(index=False)
    assert bme.read_data(saved(text))["seen"].tolist() == dates.tolist()


@pytest.mark.parametrize("seed", range(20))
def test_random_numbers_come_back_in_any_style(seed, saved):
    rng = np.random.default_rng(seed)
    values = np.round(rng.normal(size=(30, 3)) * 10.0 ** rng.integers(-1, 7, 3), 4)
    mark, group = [(".", ""), (".", ","), (",", ""), (",", "."), (",", " ")][seed % 5]
    style = str.maketrans({".": mark, ",": group})
    cells = pd.DataFrame(values, columns=list("abc")).map(lambda x: f"{x:,.4f}".translate(style))
    path = saved(cells.to_csv(index=False, sep=",;\t|"[seed % 4]))
    np.testing.assert_array_equal(bme.read_data(path), values)


@pytest.mark.parametrize(
    ("text", "message", "options", "wanted"),
    [
        ("a,b\n1,01/02/2024\n", "line 2 could be 01 February 2024 or 02 January", {"dates": "mdy"},
         [pd.Timestamp("2024-01-02")]),
        ("a;b\n1;1.234\n2;950\n", "'1.234' on line 2 could have", {"decimal": ","}, [1234, 950]),
        ('a,b\n1,"1,234"\n', "decimal mark or a thousands", {"decimal": ","}, [1.234]),
        ("a\tb\n1\t1.200\n2\t950\n", "thousands", {"decimal": "."}, [1.2, 950]),
    ],
)  # fmt: skip
def test_what_is_ambiguous_is_refused_until_it_is_stated(text, message, options, wanted, saved):
    with pytest.raises(bme.DataError, match=message):
        bme.read_data(saved(text))
    assert bme.read_data(saved(text), **options)["b"].tolist() == wanted


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b\n", "no rows"),
        ("1,2\n3,4\n", "Line 1 holds data"),
        ("a,b,a\n1,2,3\n", "Several columns are named 'a'"),
        ("a,b,c\n1,2,3\n4,5,6\n7,8", "Line 4 has 2 cells"),
        ("a,b,c\n1,2,3\n4,5,5,6\n7,8,9\n", "Line 3 has 4 cells.*decimal comma"),
        ("a,b\n1,2,5\n1,3,5\n", "Line 2 has 3 cells"),
        ('a,b,c\n1,x,3\n2,",4\n3,",5\n4,y,6\n', "quotation mark on line 3"),
        ('a,b\n1,"x\n2,y\n3,z\n', "quotation mark on line 2"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR" + bytes(range(256)), "not text"),
        ("a,b\n1,2\n".encode("utf-16")[:-1], "not utf-16"),
        (gzip.compress(CLEAN.encode())[:-9], "not a whole gzip"),
    ],
    ids=lambda x: x if isinstance(x, str) else "bytes",
)
def test_a_broken_file_is_refused_with_its_cause(content, message, saved):
    with pytest.raises(bme.DataError, match=f"data.csv.*{message}"):
        bme.read_data(saved(content))


def test_a_guessed_code_page_is_named(saved):
    path = saved("id,site\n1,Łódź\n".encode("cp1250"))
    with pytest.warns(bme.DataWarning, match="read as cp1252. Line 2"):
        bme.read_data(path)
    assert bme.read_data(path, encoding="cp1250")["site"].tolist() == ["Łódź"]


def test_ids_stay_apart_and_padded_visits_are_numbers(saved):
    text = "id,visit,key,code\n01,01,12345678901234567,7\n02,02,12345678901234568,07\n"
    assert as_lists(bme.read_data(saved(text))) == {
        "id": ["01", "02"],
        "visit": [1, 2],
        "key": ["12345678901234567", "12345678901234568"],
        "code": ["7", "07"],
    }


@pytest.mark.parametrize("text", ['"a" "b"\n"1" 5 6\n"2" 7 8\n', ",a,b\n0,5,6\n1,7,8\n"])
def test_row_names_do_not_shift_the_columns(text, saved):
    with ignoring(bme.DataWarning):
        assert bme.read_data(saved(text))[["a", "b"]].to_numpy().tolist() == [[5, 6], [7, 8]]


def test_stated_types_and_missing_codes(saved):
    path = saved("pain,site,dose\nsevere,1,010\nnone,2,-99\nrefused,2,2.5\n")
    types = {"PAIN": ["none", "mild", "severe"], "site": "text", "dose": "number"}
    table = bme.read_data(path, types=types, missing=[-99, "refused"])
    assert table["pain"].cat.ordered
    assert table["pain"].cat.codes.tolist() == [2, 0, -1]
    assert as_lists(table[["site", "dose"]]) == {"site": ["1", "2", "2"], "dose": [10, None, 2.5]}
    with pytest.raises(bme.DataError, match="has 'refused', first in row 4"):
        bme.read_data(path, types=types)
    with pytest.raises(bme.DataError, match="'severe' on line 2, which is not a number"):
        bme.read_data(path, types={"pain": "number"})


@pytest.mark.parametrize(
    ("cells", "message"),
    [("2020-01-31,2020-02-31", "'2020-02-31' on line 3"), ("31.01.55,01.02.20", "1955 to 2020")],
)
def test_doubtful_dates_warn(cells, message, saved):
    with pytest.warns(bme.DataWarning, match=message):
        bme.read_data(saved("id,seen\n1,{}\n2,{}\n".format(*cells.split(","))))


@pytest.mark.parametrize(
    "options",
    [{"decimal": ";"}, {"encoding": "hex"}, {"missing": "NA"}, {"types": {"id": "int"}}],
    ids=str,
)
def test_bad_options_are_refused(options, saved):
    with pytest.raises(bme.SpecificationError):
        bme.read_data(saved(CLEAN), **options)


def test_a_stray_byte_does_not_spoil_the_other_words(saved):
    path = saved("id,site\n1,Malmö\n2,Umeå\n3,Luleå\n".encode() + b"4,Malm\xf6\n")
    with pytest.warns(bme.DataWarning, match="Line 5"):
        assert bme.read_data(path)["site"].tolist()[:3] == ["Malmö", "Umeå", "Luleå"]


@pytest.mark.parametrize(
    "top",
    [
        "id,arm,y\n\np1,drug,NA\n",
        "id,arm,y\np1,drug,.A\n",
        "Study A, wave two, final\nid,arm,y\np1,drug,\n",
        "# id, its arm, result\nid,arm,y\np1,drug,\n",
    ],
)
def test_the_header_is_told_from_other_rows_of_words(top, saved):
    table = bme.read_data(saved(top + "".join(f"p{n},drug,{n}\n" for n in range(2, 9))))
    assert list(table) == ["id", "arm", "y"]
    np.testing.assert_array_equal(table["y"], [np.nan, *range(2, 9)])


def test_ids_are_not_taken_for_dates(saved):
    assert bme.read_data(saved("id,y\n20200101,1\n"))["id"].tolist() == ["20200101"]


@pytest.mark.parametrize("ids", [["1.1", "1.10"], ["1E1", "10E0"], ["1.23457E+15", "7"]])
def test_ids_that_would_merge_are_refused_until_they_are_text(ids, saved):
    path = saved("patient,y\n{0},1\n{0},2\n{1},2\n{1},4\n".format(*ids))
    with pytest.raises(bme.DataError, match="cannot identify the subjects"):
        bme.GLMM("y ~ 1", bme.read_data(path), subject="patient")
    model = bme.GLMM("y ~ 1", bme.read_data(path, types={"patient": "text"}), subject="patient")
    assert "2 subjects" in repr(model)


def test_a_list_or_a_code_does_not_multiply_another_column_by_1000(saved):
    assert bme.read_data(saved('a,b\n1.025,"1,2"\n1.130,3\n'))["a"].tolist() == [1.025, 1.13]
    with pytest.raises(bme.DataError, match="decimal mark"):
        bme.read_data(saved("a;b\n1,025;250.1\n1,130;401.9\n"))
    with pytest.warns(bme.DataWarning, match="thousands separator"):
        assert bme.read_data(saved("a;b\n1.025;2,5\n"))["a"].item() == 1025


def test_missing_codes_go_before_a_column_is_typed(saved):
    path = saved("d,x,region\n20240131,-99.0,NA\n99999999,-99,EU\n20240201,0.5,EU\n")
    table = bme.read_data(path, missing=[99999999, "-99"], types={"region": ["NA", "EU"]})
    assert table["d"][2] - table["d"][0] == pd.Timedelta(days=1)
    assert as_lists(table[["x", "region"]]) == {
        "x": [None, None, 0.5],
        "region": ["NA", "EU", "EU"],
    }
    with pytest.warns(bme.DataWarning, match="'99999999' on line 3"):
        bme.read_data(path)
