"""The page's sentences, and that users' text stays text. Real fits are in test_findings.py."""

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
    assert "b 2 2 2 fixed" in words


def test_rare_causes_of_failure_are_counted_together():
    optimizer = mt.Optimizer(bounds=[(0, 1)], method="mads")
    for i in range(33):
        optimizer.tell([i / 40], None, error=f"code {i}")
    words = Parsed(fragment(run_of_result(optimizer.result()))).words
    assert "No point has given all of its outputs yet." in words
    assert "1 evaluation 30 code 29 3 3 other causes" in words
