"""The page's sentences, and that users' text stays text. Real fits are in test_findings.py."""

import subprocess
import sys
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest

import mads_tgp_jax as mt
from mads_tgp_jax._common import markup
from mads_tgp_jax.api.result import run_of_result
from mads_tgp_jax.report import findings, fragment, page, write_page


class Parsed(HTMLParser):
    """A page's tags, and its words with single spaces."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.pieces = set(), []
        self.feed(html)
        self.words = " ".join(" ".join(self.pieces).split())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, text):
        self.pieces.append(text)


class Plane:
    """Stands in for a surrogate: the least-squares plane of one output, with no uncertainty."""

    r_squared = 1.0

    def __init__(self, run, column):
        rows = ~np.isnan(run.y[:, column])
        self.weights = np.linalg.lstsq(np.c_[run.u, run.u[:, 0] ** 0][rows], run.y[rows, column])[0]

    def predict(self, u):
        return u @ self.weights[:-1] + self.weights[-1], np.zeros(len(u))


@pytest.fixture(autouse=True)
def _without_fits_or_pictures(monkeypatch):
    def planes(run, radius):
        return {j: Plane(run, j) for j in range(run.y.shape[1])}

    monkeypatch.setattr(findings, "fitted", planes)
    monkeypatch.setattr(page, "can_draw", lambda: False)


def run_of(rows, **options):
    options = {"bounds": {"a": (0, 1)}, "objectives": "f", "method": "mads"} | options
    return run_of_result(mt.Optimizer(known=rows, **options).result())


def line(fun, count=21):
    return [{"a": a, "f": fun(a)} for a in np.linspace(0, 1, count).tolist()]


def test_users_text_stays_text_in_every_section(tmp_path):
    def text(role):
        return f"<i>{role}</i> &amp; {{{{ 7 * 7 }}}} %s"

    a, kind, f, extra, labels = *map(text, ["a", "kind", "f", "extra"]), [text("u"), text("v")]
    load = "load &amp; {{ 7 * 7 }} %s"  # A constraint's name cannot hold < or >.
    bounds = {a: (0, 1), kind: mt.Choice(labels)}
    optimizer = mt.Optimizer(
        bounds=bounds, objectives=f, constraints=[f"{load} <= 0.5"], method="mads"
    )
    for x in np.linspace(0, 1, 21).tolist():
        for label in labels:
            if x > 0.7:
                optimizer.tell({a: x, kind: label}, None, error=text("error"))
            else:
                optimizer.tell({a: x, kind: label}, {f: -x, load: x, extra: text("value")})
    run = run_of_result(optimizer.result())
    stated = {"title": text("title"), "state": text("state"), "notices": [text("notice")]}
    run = replace(run, program=text("program"), **stated)
    parsed = Parsed(write_page(run, tmp_path / "r.html").read_text("utf-8"))
    assert "i" not in parsed.tags
    for role in "a kind f extra u v error value title state notice program".split():
        assert text(role) in parsed.words
    assert f"{load} <= 0.5 : {f} falls by about 1 for each unit" in parsed.words
    assert f"the loss in {f}" in parsed.words
    assert f"{a} >= 0.7" in parsed.words
    # Text that was escaped twice, or not at all, would show in another form.
    assert parsed.words.count("&") == parsed.words.count("&amp; {{ 7 * 7 }} %s")


def test_a_notebooks_table_keeps_text_as_text():
    parsed = Parsed(markup.table([("<i>a</i>", 1e-6), ("&lt;", None)], ["<b>", "value"]))
    assert parsed.tags == {"table", "tr", "th", "td"}
    assert parsed.words == "<b> value <i>a</i> 1e-06 &lt; None"


@pytest.mark.parametrize(
    ("around", "warning"),
    [
        ([9, 9, 9], "The best value stands alone."),
        ([9, -5, -5], "Of 3 neighbours, 1 gave about f = 9, though they differ from it by at most"),
        (["failed", -5, -5], "next to a failure: 1 of the evaluations within 0.5%"),
    ],
)
def test_warnings_about_the_best_points_neighbours(around, warning):
    rows = [*line(lambda a: 9 + a), {"a": 0.52, "f": -5.001}]
    rows += [{"a": 0.5202 + 1e-4 * i, "f": f} for i, f in enumerate(around)]
    assert warning in Parsed(fragment(run_of(rows))).words


def test_a_fit_that_fails_leaves_the_rest_of_the_page(monkeypatch):
    def failing(run, radius):
        raise FloatingPointError("not <finite>")

    monkeypatch.setattr(findings, "fitted", failing)
    words = Parsed(fragment(run_of(line(lambda a: a)))).words
    assert "No surrogate could be fitted: not <finite>" in words
    assert "f = 0 at a known point" in words


def test_a_flag_has_no_margin_and_a_fixed_variable_is_marked():
    rows = [row | {"b": 2, "broke": float(row["a"] < 0.3)} for row in line(lambda a: a)]
    run = run_of(rows, bounds={"a": (0, 1), "b": (2, 2)}, constraints=["broke <= 0"])
    words = Parsed(fragment(run)).words
    assert "broke <= 0 6 holds, with a value that shows no margin" in words
    assert "b 2 2 2 to 2 fixed" in words


def test_rare_causes_of_failure_are_counted_together():
    optimizer = mt.Optimizer(bounds=[(0, 1)], method="mads")
    for i in range(33):
        optimizer.tell([i / 40], None, error=f"code {i}")
    words = Parsed(fragment(run_of_result(optimizer.result()))).words
    assert "No point has given all of its outputs yet." in words
    assert "1 evaluation 30 code 29 3 3 other causes" in words


@pytest.mark.parametrize(("poor", "has_importance"), [(0, False), (1, True)])
def test_no_finding_rests_on_a_poor_model(poor, has_importance, monkeypatch):
    def planes(run, radius):
        models = {j: Plane(run, j) for j in range(2)}
        models[poor].r_squared = 0.7
        return models

    monkeypatch.setattr(findings, "fitted", planes)
    rows = [row | {"load": row["a"]} for row in line(lambda a: -a)]
    found = findings.findings(run_of(rows, constraints=["load <= 0.5"]))
    assert ("f" in found["importance"]["outputs"]) == has_importance
    assert ("rate" in found["constraints"][0]["relaxed"], found["ranges"]["rows"]) == (False, [])


@pytest.mark.parametrize("b", [lambda a: 0.5, lambda a: 1 - a])
def test_nothing_is_said_of_variables_that_were_not_varied_apart(b):
    rows = [row | {"b": b(row["a"])} for row in line(lambda a: a)]
    words = Parsed(fragment(run_of(rows, bounds={"a": (0, 1), "b": (0, 1)}))).words
    assert words.count("too poor to say") == 2


def test_one_lucky_observation_is_no_better_point():
    rows = [row | {"load": 0} for row in line(lambda a: a)] + [{"a": 0.52, "f": -1, "load": 9}]
    run = run_of(rows, constraints=["load <= 5"])
    assert "f = -1 at load = 9" in Parsed(fragment(run)).words
    noisy = replace(run, problem=replace(run.problem, noisy=True))
    assert "f = -1" not in Parsed(fragment(noisy)).words


@pytest.mark.parametrize(
    ("message", "shown"),
    [
        ("exit 1; see /home/jo/my old runs/amp.runs/12", "exit 1; see …/12"),
        ("No such file: '/home/jo/a b c/mesh.msh'", "No such file: '…/mesh.msh'"),
        ("cp /home/Jo Doe/a /srv/b failed at 3 m/s", "cp …/a …/b failed at 3 m/s"),
        (r"cannot open 'C:\\Users\\jo\\a.dat' or \\host\jo\b", "cannot open '…/a.dat' or …/b"),
        ("PATH=/home/jo/bin:/opt/x/bin, file:///home/jo/a", "PATH=…/bin:…/bin, …/a"),
        ("1/2/3 in kg/m/s, runs/1/a and https://example.org/a/b", None),
    ],
)
def test_the_page_has_no_absolute_path(message, shown):
    optimizer = mt.Optimizer(bounds={"a": (0, 1)}, objectives="f", method="mads")
    optimizer.tell({"a": 0}, None, error=message)
    optimizer.tell({"a": 1}, {"f": 1, "log": message})
    run = run_of_result(optimizer.result())
    run = replace(run, state=message, notices=[message], program=message)
    assert Parsed(fragment(run)).words.count(shown or message) == 5


RELEASED = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.45 system-ui, sans-serif; max-width: 62rem;"""


def test_only_a_report_is_replaced(tmp_path):
    run, path = run_of(line(lambda a: a, 2)), tmp_path / "r.html"
    for start in ("", RELEASED, RELEASED.replace("\n", "\r\n")):
        path.write_bytes(start.encode())
        assert "The best point" in write_page(run, write_page(run, path)).read_text("utf-8")
    path.write_text(thesis := "<!DOCTYPE html><h1>My thesis</h1>")
    with pytest.raises(FileExistsError, match="give another name"):
        write_page(run, path)
    assert path.read_text() == thesis


@pytest.mark.slow
def test_a_report_without_a_fit_loads_no_jax(tmp_path):
    script = "import sys, mads_tgp_jax as mt\n"
    script += "mt.minimize(abs, [0.5], method='mads', max_evals=2).report(sys.argv[1])\n"
    script += "sys.exit('jax' in sys.modules)"
    subprocess.run([sys.executable, "-c", script, tmp_path / "r.html"], check=True)
