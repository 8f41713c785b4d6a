"""A laboratory's sheet: reading it, and `mads-tgp suggest`."""

import csv
import io
import os
import re
import shutil
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mads_tgp_jax import Choice
from mads_tgp_jax.cli import main
from mads_tgp_jax.io.sheet import Sheet
from mads_tgp_jax.io.writing import extended, rows_for
from mads_tgp_jax.problem.goal import read_goal
from mads_tgp_jax.problem.problem import Problem
from mads_tgp_jax.variables.bounds import read_variables

SEEDED = settings(derandomize=True, deadline=None, database=None)
VARIABLES = read_variables({"temp": (40, 120), "base": Choice(["K2CO3", "éther, dry"])})[0]
GOAL = read_goal({"yield": "max"}, [])
PROBLEM = """[variables]
temp = { lower = 40, upper = 120 }
base = { choices = ["K2CO3", "éther, dry"] }
[goal]
maximize = "yield"
[run]
method = "quadratic"
"""


def sheet_of(data):
    return Sheet(
        Path("lab.csv"), data.encode() if isinstance(data, str) else data, Problem(VARIABLES, GOAL)
    )


def rows_in(data):
    """The temperature, the base's index and the yield; None for a row that is out."""
    return [
        (*x.tolist(), outcome and ("failed" if outcome.failed else outcome.outputs["yield"]))
        for _, x, outcome in sheet_of(data).experiments
    ]


@pytest.fixture
def suggest(tmp_path, capsys, monkeypatch):
    """Without predictions, whose fits take long to compile. The example's test has them."""
    monkeypatch.setattr("mads_tgp_jax.cli.suggest.predictions_at", lambda *_: {})
    (tmp_path / "p.toml").write_text(PROBLEM, "utf-8")

    def call(*flags, sheet="lab.csv"):
        code = main(["suggest", str(tmp_path / "p.toml"), str(tmp_path / sheet), *flags])
        return code, *capsys.readouterr()

    return call


@pytest.mark.parametrize(
    "text",
    [
        "temp,base,yield\n78.5,K2CO3,1234.5\n60,K2CO3,failed\n50,K2CO3,\n",
        "Screen 4\r\n\r\nnote;Yield;Temp (°C);BASE\r\n;%;°C;\r\n"
        "ok, with a stray \0;1.234,5;78,5;k2co3\r\n;FAILED;60;K2CO3\r\n;;50;K2CO3",
        'temp,base,yield,\n"78,5", K2CO3 ,"1 234,5",\n,,,\n'
        "60,K2CO3,n/a,\n50,K2CO3\nmean,,1234.5,\n",
        "sep=\t\ntemp\tbase\tyield\n7.85E+01\tK2CO3\t1,234.5\n"
        "temp\tbase\tyield\n60\tK2CO3\tfailed\n50\tK2CO3\t \n",
    ],
)
def test_a_sheet_is_read_as_people_keep_it(text):
    assert rows_in(text) == [(78.5, 0, 1234.5), (60, 0, "failed"), (50, 0, None)]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("temp,base,yield\n\n7O,K2CO3,1", r"row 3, column 'temp' \(A3\): '7O'"),
        ("temp,base,yield\n70,K2CO3,<5", "row 2, column 'yield'"),
        ("temp,base,yield\n,K2CO3,5", "row 2, column 'temp'.*blank"),
        ("temp,base,yield\n70,5,K2CO3,\n60,K2CO3,1", "row 2: 4 cells under 3"),
        ("temp;base;yield\n70;K2CO3;1.234", "fraction or thousands"),
        ("temp,base,yield\n70,K2CO3,78%\n60,K2CO3,0.65", "0.65 has two readings"),
        ("temp,base,yeild\n70,K2CO3,1", "no column 'yield' in row 1: did you mean 'yeild'"),
        ("temp,base,Yield,YIELD\n70,K2CO3,1,2", "not certain which column"),
        ('temp,base,yield\n70,"K2CO3,1\n60,K2CO3,2', "row 2 has a stray quotation mark"),
        ('temp,base,yield,note\n70,K2CO3,1,"\n60,K2CO3,2,"', "row 2 has a stray quotation mark"),
        ("temp,base,yield\n70,K2C03,1", "did you mean 'K2CO3'"),
        ("temp,base,yield\n70,K2CO3,#REF!", "not a plain number"),
        (b"\xd0\xcf\x11\xe0\0\0", "save it as CSV"),
        (b"PK\x03\x04 torn", "cannot be read as a workbook"),
    ],
)
def test_what_cannot_be_read_is_named(text, words):
    with pytest.raises(ValueError, match=words):
        sheet_of(text)


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes only"])
    page = book.create_sheet()
    for row in [["Screen"], ["temp", "base", "yield"], [78.125, "K2CO3", 0.785], [50, "K2CO3"]]:
        page.append(row)
    page["C3"].number_format = "0%"
    book.save(file := io.BytesIO())
    assert rows_in(file.getvalue()) == [(78.125, 0, 78.5), (50, 0, None)]
    page["C4"] = "=1+1"  # It has never been calculated, and is no blank.
    book.save(file := io.BytesIO())
    with pytest.raises(ValueError, match="C4"):
        sheet_of(file.getvalue())


def saved(book, *edit):
    """The workbook's bytes, with one replacement in each of its parts."""
    book.save(file := io.BytesIO())
    with zipfile.ZipFile(file) as old, zipfile.ZipFile(edited := io.BytesIO(), "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(*edit) if edit else old.read(name))
    return edited.getvalue()


def book_of(*rows):
    book = openpyxl.Workbook()
    for row in [["temp", "base", "yield"], *rows]:
        book.active.append(row)
    return book


@pytest.mark.parametrize("spelling", ["0.0_%", '0.0"%"', r"0.0\%", "0.0*%", "[$%-409]0.0"])
def test_a_format_that_only_shows_a_percent_sign_changes_no_value(spelling):
    book = book_of([50, "K2CO3", 78.5])
    book.active["C2"].number_format = spelling
    assert rows_in(saved(book)) == [(50, 0, 78.5)]


def test_a_formulas_zero_counts_only_if_it_was_calculated():
    book, zero = book_of([50, "K2CO3", "=A2-50"]), (b"</f><v", b"</f><v>0</v><ignored")
    with pytest.raises(ValueError, match=r"C2.*recalculate"):
        sheet_of(saved(book, *zero))
    book.calculation.fullCalcOnLoad = False
    assert rows_in(saved(book, *zero)) == [(50, 0, 0)]


def test_a_formula_over_other_rows_is_no_experiment():
    book = book_of([50, "K2CO3", 1], [60, "K2CO3", 2], [70, "K2CO3", "=1.1*MAX($C$2:C3)"])
    assert rows_in(saved(book)) == [(50, 0, 1), (60, 0, 2)]


@pytest.mark.parametrize("titles", ["temp base yield", "temp base Ausbeute", "T base yield"])
def test_a_second_worksheet_of_experiments_is_never_passed_over(titles):
    book = book_of([50, "K2CO3", 1])
    (page := book.create_sheet("May")).append(titles.split())
    assert rows_in(saved(book)) == [(50, 0, 1)]
    page.append([60, "K2CO3", 99])
    with pytest.raises(ValueError, match=r"worksheets \['Sheet', 'May'\]"):
        sheet_of(saved(book))
    page.title = "# May"
    assert rows_in(saved(book)) == [(50, 0, 1)]


@pytest.mark.parametrize("notes", [('"', "", '"'), ('"new', "", 'vial"'), ('"big', "", "")])
def test_a_stray_quote_between_tabs_is_text(notes):
    rows = [f'{50 + i}\t"K2CO3"\t{i}\t{note}\n' for i, note in enumerate(notes)]
    assert rows_in("temp\tbase\tyield\tnote\n" + "".join(rows)) == [
        (50 + i, 0, i) for i in range(3)
    ]


@pytest.mark.parametrize("word", ["PENDING", "TBD", "in progress", "#DIV/0!", "#VALUE!", "#WERT!"])
def test_a_result_that_is_yet_to_come(word):
    assert rows_in(f"temp,base,yield\n50,K2CO3,{word}") == [(50, 0, None)]


def workbook_of(yields):
    book = openpyxl.Workbook()
    for row in [["temp", "base", "yield", "mass"], *([50, "K2CO3", y, 1.234] for y in yields)]:
        book.active.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


@pytest.mark.parametrize(
    ("yields", "meant"),
    [
        (["980,5", "75,25", "1.200"], [980.5, 75.25, 1200]),
        (["980,5", "75,25", 1.234, 0.5], [980.5, 75.25, 1.234, 0.5]),
        (["980.5", "1,200"], [980.5, 1200]),
        ([980.5, "1.200"], [980.5, 1.2]),
    ],
)
def test_text_in_a_workbook_is_read_by_the_other_text(yields, meant):
    outputs = [own.outcome.outputs for own in sheet_of(workbook_of(yields)).experiments]
    assert outputs == [{"yield": value, "mass": 1.234} for value in meant]


@pytest.mark.parametrize("yields", [[980.5, "1,200"], ["980,5", "1.200"]])
def test_doubtful_text_in_a_workbook_is_refused(yields):
    with pytest.raises(ValueError, match=r"C3.*a fraction or thousands"):
        sheet_of(workbook_of(yields))


@SEEDED
@given(
    st.lists(
        st.tuples(st.floats(40, 120), st.integers(0, 1), st.floats(-1e9, 1e9) | st.none()),
        min_size=1,
    ),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), (";", "."), (",", ",")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.permutations(range(4)),
    st.text('ab,;"\n é.') | st.text('ab,;" é1.'),  # Lines of numbers would be taken for rows.
    st.floats(40, 120),
)
def test_any_dialect_is_read_exactly_and_added_to(rows, signs, encoding, newline, order, note, new):
    def number(value):
        return "" if value is None else repr(value).replace(".", signs[1])

    rows = [(78.25, 1, 0.5), *rows]
    table = [["temp", "base", "yield", "note"]]
    table += [[number(t), VARIABLES.choices[1][base], number(y), note] for t, base, y in rows]
    writer = csv.writer(
        text := io.StringIO(), delimiter=signs[0], lineterminator=newline, quoting=csv.QUOTE_ALL
    )
    writer.writerows([row[i] for i in order] for row in table)
    data = text.getvalue().removesuffix(newline).encode(encoding)
    assert rows_in(data) == rows
    sheet = sheet_of(data)
    longer = extended(data, rows_for(sheet, np.array([[new, 1]]), VARIABLES), sheet.dialect)
    assert longer.startswith(data)
    assert rows_in(longer) == [*rows, (new, 1, None)]


@SEEDED
@given(
    st.binary()
    | st.text('K2CO3,;"\n\r 1.e-%').map(lambda text: f"temp,base,yield\n{text}".encode())
)
def test_any_bytes_are_read_or_refused_with_the_files_name(data):
    try:
        outcome = [np.isfinite(own.x).all() for own in sheet_of(data).experiments]
    except ValueError as error:
        outcome = ["lab.csv" in str(error)]
    assert all(outcome)


@pytest.mark.parametrize(
    ("limit", "words"), [("io.cells.MOST_ROWS", "rows"), ("_common.files.MOST_BYTES", "MB")]
)
def test_a_huge_sheet_is_refused(limit, words, suggest, tmp_path, monkeypatch):
    monkeypatch.setattr(f"mads_tgp_jax.{limit}", 20)
    (tmp_path / "lab.csv").write_text("temp,base,yield\n" + "50,K2CO3,1\n" * 30)
    code, _, err = suggest()
    assert (code, words in err) == (2, True)


@pytest.mark.parametrize("method", ["quadratic", "hybrid"])
def test_a_campaign_from_no_sheet_to_the_optimum(method, suggest, tmp_path):
    path = tmp_path / "lab.csv"
    for day in range(6):
        assert suggest("-n", "4", "--append", f"--method={method}")[0] == 0
        header, *rows = csv.reader(io.StringIO(path.read_text("utf-8-sig")))
        assert len(rows) == len({tuple(row[:2]) for row in rows}) == 4 * (day + 1)
        assert day or all(len(row[0]) <= 5 for row in rows)
        for row in rows[1:]:  # The first is never run.
            row[2] = 90 - (float(row[0]) - 78) ** 2 / 20 - 9 * (row[1] == "K2CO3")
        with path.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows([header, *rows])
    err = suggest()[2]
    assert "read 24 rows: 23 with results, 0 failed or incomplete, 1 still out" in err
    assert float(err.split("best so far: yield = ")[1].split()[0]) > 89.5


def test_what_the_owner_means(suggest, tmp_path):
    text = "note;temp;base;yield\r\nold;150;K2CO3;99\r\n"
    text += ";70;K2CO3;10,5\r\n;70;K2CO3;12,5\r\n;60;NaOH;98"
    (path := tmp_path / "lab.csv").write_bytes(text.encode("cp1252"))
    path.chmod(0o640)
    code, out, err = suggest("-n", "3", "--append")
    assert code == 0
    assert "best so far: yield = 11.5 in row 3" in err
    assert all(words in err for words in ("never the answer: rows 2, 5", "`noisy`"))
    assert path.read_bytes() == (text + "\r\n" + out.replace("\n", "\r\n")).encode()
    assert ("." not in out, out.count("\n;"), path.stat().st_mode & 0o777) == (True, 2, 0o640)


def test_a_kill_leaves_the_old_sheet(suggest, tmp_path, monkeypatch):
    (tmp_path / "lab.csv").write_text(text := "temp,base,yield\n70,K2CO3,1\n")
    monkeypatch.setattr(os, "fsync", lambda _: (_ for _ in ()).throw(KeyboardInterrupt))
    assert suggest("--append")[0] == 130
    assert (tmp_path / "lab.csv").read_text() == text
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.slow
def test_the_example(tmp_path, capsys):
    folder = shutil.copytree(Path(__file__).parents[2] / "examples" / "laboratory", tmp_path / "l")
    files = [str(folder / "coupling.toml"), str(folder / "experiments.csv")]
    assert main(["suggest", *files, "-n", "4"]) == 0
    out, err = capsys.readouterr()
    median, low, high = map(float, re.search(r"\n1 +(\S+) \((\S+) to (\S+)\)", err).groups())
    assert 0 <= low < median <= high <= 100
    rows = list(csv.reader(io.StringIO(out)))
    assert [(int(row[0]) % 5, row[4:]) for row in rows] == [(0, ["", "", ""])] * 4
    assert main(["report", *files]) == 0
    assert "yield = 86 % at row 8" in (folder / "experiments.html").read_text("utf-8")


def test_only_a_historys_table_has_columns_of_ours():
    assert rows_in("temp,base,yield,cheap,error\n50,K2CO3,9,True,0.1") == [(50, 0, 9)]
    header = "evaluation,temp,base,yield,feasible,step,cheap,error\n"
    rows = (
        "1,50,K2CO3,9,False,pair,True,\n2,50,K2CO3,8,True,x0,False,\n3,60,K2CO3,,False,x0,False,no"
    )
    assert [own.outcome.error for own in sheet_of(header + rows).experiments] == [None, "no"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('temp,base,yield\n50,K2CO3,1.250\n60,K2CO3,"0,9"', "fraction or thousands"),
        ("temp;base;yield\n50;K2CO3;1,250\n60;K2CO3;0.9", "fraction or thousands"),
        ("temp,base,yield\n50,K2CO3,1\nyield,base,temp\n99,K2CO3,60", "row 3: a second header"),
    ],
)
def test_a_slip_that_would_change_a_value_is_refused(text, words):
    with pytest.raises(ValueError, match=words):
        sheet_of(text)


@pytest.mark.parametrize(
    ("label", "page"), [("měď", "cp1250"), ("медь", "cp1251"), ("銅", "cp932")]
)
def test_the_problems_words_tell_the_code_page(label, page):
    variables = read_variables({"metal": Choice(["iron", label])})[0]
    sheet = Sheet(Path("lab.csv"), f"metal;yield\n{label};5".encode(page), Problem(variables, GOAL))
    assert (sheet.experiments[0].x.tolist(), sheet.dialect.encoding) == ([1], page)


@pytest.mark.parametrize("rows", ["50%,K2CO3,1\n60%,K2CO3,2\n", "50,K2CO3,1,\n60,K2CO3,2,\n"])
def test_new_rows_look_like_the_old(rows):
    sheet = sheet_of(data := f"temp,base,yield\n{rows}".encode())
    longer = extended(data, rows_for(sheet, np.array([[0.7, 0]]), VARIABLES), sheet.dialect)
    assert rows_in(longer)[2] == (0.7, 0, None)


@pytest.mark.slow
def test_a_setting_that_came_out_just_beside_is_not_asked_for_again(suggest, tmp_path):
    problem = PROBLEM.replace("40, upper = 120", "70, upper = 90, step = 5")
    (tmp_path / "p.toml").write_text(problem.replace(', "éther, dry"', ""), "utf-8")
    rows = "".join(f"{t},K2CO3,{-abs(t - 85)}\n" for t in (70, 77.5, 80, 84, 90))
    (tmp_path / "lab.csv").write_text("temp,base,yield\n" + rows)
    assert suggest("-n", "3", "--method=hybrid")[1] == "75,K2CO3,\n"


@pytest.mark.slow
def test_nothing_is_suggested_near_a_row_that_is_out(suggest, tmp_path):
    rows = "".join(
        f"{t},K2CO3,{90 - (t - 78) ** 2 / 20}\n" for t in (40, 60, 75, 77.5, 80, 100, 120)
    )
    (tmp_path / "lab.csv").write_text(f"temp,base,yield\n{rows}78,K2CO3,\n")
    out = suggest("-n", "8", "--method=hybrid")[1]
    asked = [float(row[0]) for row in csv.reader(io.StringIO(out)) if row[1] == "K2CO3"]
    assert np.diff(sorted([78, *asked])).min() > 0.01 * (120 - 40)


@pytest.mark.slow
def test_rows_that_hardly_differ_from_finished_ones_get_a_notice(suggest, tmp_path):
    problem = PROBLEM.replace(', "éther, dry"', "")
    (tmp_path / "p.toml").write_text(problem, "utf-8")
    # Every setting lies within 0.1 degrees of one of these.
    rows = "".join(f"{t / 5},K2CO3,{-abs(t - 401.3)}\n" for t in range(200, 601))
    (tmp_path / "lab.csv").write_text("temp,base,yield\n" + rows)
    assert "1 of the new rows hardly differ" in suggest("-n", "1")[2]
    (tmp_path / "lab.csv").write_text("temp,base,yield\n40,K2CO3,1\n")
    assert "hardly differ" not in suggest("-n", "1")[2]
