"""Vectors from a program: all of its values of a name, a column of its table, and its cases."""

import random

import numpy as np
import pytest

import mads_tgp_jax as mt
from mads_tgp_jax.blackbox.decks.columns import column_in
from mads_tgp_jax.blackbox.decks.outputs import Rule, by_name


def test_a_column_is_read_in_any_layout():
    rng = random.Random(0)
    for _ in range(200):
        mark, titles = rng.choice([",", ", ", ";", "\t", " ", "   "]), ["time", "v(a,b)", "I"]
        table = np.reshape([rng.gauss(0, 1e3) for _ in range(12)], (4, 3))
        rows = [mark.join(map(repr, row)) for row in table.tolist()]
        rows = [row.replace(".", ",") for row in rows] if mark == ";" else rows
        header = rng.choice(["", "# ", "  "]) + mark.join(titles)
        above = rng.choice([[], ["the time of 2 runs"], ["# 1 2 3", ""]])
        lines = [*above, header, *rng.choice([[], ["-----"]]), *rows[:2], header, *rows[2:], ""]
        for j, title in enumerate(titles):
            for column in (title.upper(), j + 1):
                assert column_in("\n".join(lines), column) == table[:, j].tolist(), lines


@pytest.mark.parametrize("row", ["2 failed", "2", "2 *****", "2 nan", "2 3 4"])
def test_a_bad_row_is_not_passed_over(row):
    np.testing.assert_equal(column_in(f"t y\n1 5\n{row}\n3 7", "y"), [5, np.nan, 7])
    np.testing.assert_equal(column_in(f"t y\n{row}\n1 5\n3 7", "y"), [np.nan, 5, 7])


@pytest.mark.parametrize("cell", ["n/a", "*****", "#DIV/0!", ""])
def test_a_bad_first_cell_keeps_its_row(cell):
    np.testing.assert_equal(column_in(f"t,y\n{cell},5\n3,7", "t"), [np.nan, 3])


@pytest.mark.parametrize("text", ["v = 3 V\nv = 3 V\nv = 1 V", '{"v": [3, 3, 1]}'])
def test_all_values_keep_their_order(text):
    rule = Rule(take="all" if text[0] == "v" else None)
    assert by_name(text, {"v": rule})["v"].number.tolist() == [3, 3, 1]


def problem(folder, script, tables):
    (folder / "model.sh").write_text(script)
    (folder / "p.toml").write_text(
        "[variables]\na = { lower = 1, upper = 9, integer = true }\n[run]\nmethod = 'mads'\n"
        f"max_evals = 9\n[simulator]\ncommand = 'sh model.sh'\ntemplates = 'model.sh'\n{tables}"
    )
    return mt.load_problem(folder / "p.toml")


def test_a_problem_file_fits_a_column(tmp_path):
    (tmp_path / "data.csv").write_text("Volts;Amps (A)\nV;A\n0,5;2\n1;\n1,5;6\n")
    tables = "[simulator.read]\namps = { file = 'iv', column = 'i' }\n"
    tables += "volts = { file = 'iv', column = 1 }\n"
    tables += "[fit]\ndata = 'data.csv'\noutput = 'amps'\nalong = 'volts'"
    script = "printf 'v i\\n0 0\\n2 %d\\n' $((2 * {{a}})) > iv"
    result = mt.minimize(**problem(tmp_path, script, tables))
    assert result.history.f == pytest.approx(2.5 * (result.history.x[:, 0] - 4) ** 2)


@pytest.mark.parametrize("name", ["lift/drag", "mass / kg"])
def test_a_printed_name_may_look_like_an_expression(name, tmp_path):
    given = problem(tmp_path, f"echo '{name} = {{{{a}}}}'", f"[goal]\nminimize = '{name}'")
    assert mt.minimize(**given | {"max_evals": 2, "x0": [1]}).outputs == {name: 1}


def test_cases_fill_in_their_placeholders_and_none_is_run_twice(tmp_path):
    script = (
        f"echo {{{{a}}}} {{{{load}}}} >> {tmp_path}/calls; echo s = $(({{{{load}}}} * {{{{a}}}}))"
    )
    script += "; if [ {{load}} = 3 ]; then echo s = 0; fi"
    tables = "[cases]\nload = [2, 3, 1]\n[goal]\nmaximize = 'a'\nsubject_to = 's <= 12'\n"
    with pytest.raises(ValueError, match="printed both as"):
        mt.minimize(**problem(tmp_path, script, tables))
    tables += "[simulator.read]\ns = { take = 'max' }"
    result = mt.minimize(**problem(tmp_path, script, tables), workers=2)
    assert (result.fun, result.outputs["s"].tolist()) == (4, [8, 12, 4])
    assert sorted(path.name for path in result.folder.iterdir()) == ["case-0", "case-1", "case-2"]
    assert list(result.folder.parent.glob("kept*")) == [result.folder]
    calls = (tmp_path / "calls").read_text().splitlines()
    assert len(calls) == len(set(calls)) == 3 * result.nfev
