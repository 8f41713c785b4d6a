"""78% is 78: in cells, limits and bounds, in sheets and in frames."""

import io

import pandas as pd
import pytest

import mads_tgp_jax as mt
from mads_tgp_jax.problem.limits import Limit, read_limits


@pytest.fixture(params=["sheet", "frame", "tell"])
def best(request, tmp_path):
    def of(rows, limit, upper=100, title="purity"):
        (path := tmp_path / "lab.csv").write_text(text := f"share,yield,{title}\n{rows}")
        frame = pd.read_csv(io.StringIO(text))
        known = {"sheet": path, "frame": frame, "tell": None}[request.param]
        goal = {"objectives": {"yield": "max"}, "constraints": [limit], "method": "mads"}
        optimizer = mt.Optimizer(bounds={"share": (0, upper)}, known=known, **goal)
        if known is None:
            optimizer.tell(frame)
        return optimizer.result().params["share"]

    return of


@pytest.mark.parametrize("limit", ["purity >= 95%", "purity >= 95", "95 % <= purity <= 100 %"])
@pytest.mark.parametrize("rows", ["10%,9,60%\n20%,5,97%", "10,9,60\n20,5,97"])
def test_one_meaning(best, rows, limit):
    assert best(rows, limit) == 20


def test_small_percentages(best):
    assert best("0.1%,9,0.8%\n0.2%,5,0.3%", "purity <= 0.5%", upper=1) == 0.2


@pytest.mark.parametrize(
    ("rows", "limit", "upper", "cause"),
    [
        ("10,9,60%\n20,5,97%", "purity >= 0.95", 100, "the limit purity >= 0.95"),
        ("10,9,60%\n20,5,97%", "purity <= 1.05", 100, "the limit purity <= 1.05"),
        ("10,9,0.6\n20,5,0.97", "purity >= 95%", 100, "the value 0.6"),
        ("10,9,60%\n20,5,0.97", "purity >= 95", 100, "the value 0.97"),
        ("10%,9,60\n20%,5,97", "purity >= 95", 1, "the bound 1"),
    ],
)
def test_a_mix_with_two_readings_is_refused(best, rows, limit, upper, cause):
    with pytest.raises(ValueError, match=f"{cause} has two readings"):
        best(rows, limit, upper)


@pytest.mark.parametrize("best", ["sheet"], indirect=True)
def test_a_unit_in_the_header(best):
    assert best("10,9,0.8\n20,5,0.3", "purity <= 0.5", title="purity (%)") == 20
    with pytest.raises(ValueError, match="two readings"):
        best("10,9,60\n20,5,97", "purity >= 0.95", title="purity (%)")


def test_a_journal_keeps_the_sign(tmp_path):
    options = {"bounds": {"a": (0, 9)}, "objectives": "f", "method": "mads"}
    options |= {"constraints": ["purity >= 95%"], "journal": tmp_path / "j"}
    with mt.Optimizer(**options) as optimizer:
        optimizer.tell({"a": 1}, {"f": 0, "purity": "96%"})
        with pytest.raises(ValueError, match="two readings"):
            optimizer.tell({"a": 2}, {"f": 0, "purity": 0.96})
    history = mt.History.from_journal(tmp_path / "j")
    assert (history.c.tolist(), str(*history.problem.goal.limits)) == ([[-1]], "purity >= 95%")
    with pytest.raises(ValueError, match=r"write 95 or 0\.95"):
        mt.minimize(pytest.fail, **options)


def test_limits_as_text():
    assert read_limits(["10% <= 3"]) == (Limit("10%", "<=", 3),)
    assert read_limits(["yield % >= 5"]) == (Limit("yield %", ">=", 5),)
    assert read_limits(["yield % >= 5%"]) == (Limit("yield %", ">=", 5, True),)
    with pytest.raises(ValueError, match="or neither"):
        read_limits(["0.9 <= purity <= 99%"])
