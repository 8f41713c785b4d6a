"""Telling a sheet's experiments from its means, totals and targets."""

from pathlib import Path

import pytest

from mads_tgp_jax.io.sheet import Sheet
from mads_tgp_jax.problem.goal import read_goal
from mads_tgp_jax.problem.problem import Problem
from mads_tgp_jax.variables.bounds import read_variables

VARIABLES = read_variables({"temp": (40, 120), "hours": (0, 9)})[0]
PROBLEM = Problem(VARIABLES, read_goal({"yield": "max"}, []))
NUMBERED = "1,50,1,10\n2,60,4,31\n3,100,2,20\n"
NAMED = "Ann,50,1,10\nBen,60,4,31\nAnn,100,2,20\n"


def yields_in(rows):
    sheet = Sheet(Path("lab.csv"), f"run,temp,hours,yield\n{rows}".encode(), PROBLEM)
    return [outcome.outputs["yield"] for *_, outcome in sheet.experiments]


@pytest.mark.parametrize("rows", [NUMBERED, NAMED])
@pytest.mark.parametrize(
    "summary",
    [
        "Mean,70,2.33,20.3",
        "Mittelwert:,70,2.3,20\nStreuung,26.5,1.53,10.5\nMax,100,4,31\nAnzahl,3,3,3",
        "Average (n = 3),70,2.333333,20.333333",
        "合計,,7,61",
        ",Среднее,2.33,20.3",
        ",,,61",
        "Rekord,,,31",
        "Target,,,99",
        "# Hedef,80,3,99",
        "#Hedef,80,3,99",
    ],
)
def test_a_summary_is_left_out(rows, summary):
    assert yields_in(rows + summary) == [10, 31, 20]


def test_summaries_at_the_top_and_of_groups():
    assert yields_in("Mean,70,2.33,20.3\n" + NAMED) == [10, 31, 20]
    groups = "A,50,1,10\nB,50,1,12\nmean,50,1,11\nA,60,1,20\nB,60,1,24\nmean,60,1,22"
    assert yields_in(groups) == [10, 12, 20, 24]


@pytest.mark.parametrize(
    "rows",
    [
        NAMED + "Max,80,3,99",
        "Min,80,3,99\n" + NAMED,
        NUMBERED + "target 1,80,3,99",
        NUMBERED + ",80,3,99",
        "# 1,50,1,10\n# 2,80,3,99",
        "#1,50,1,10\n#2,80,3,99",
        "1,50,1,10\ncontrol,80,3,99\n2,60,4,31",
        "cool,50,1,10\nwarm,60,4,31\nhot,80,3,99",
        "1,50,1,98\n2,70,3,100\n3,60,2,99",
        "Ann,50,1,98\nAnn,70,3,100\nAnn,60,2,99",
    ],
)
def test_an_experiment_counts_whatever_its_name_and_its_numbers(rows):
    assert 99 in (found := yields_in(rows))
    assert len(found) == len(rows.splitlines())


@pytest.mark.parametrize(
    "rows",
    [
        NUMBERED + "Hedef,80,3,99",
        "Цель,80,3,99\n" + NUMBERED,
        NAMED + "\nHedef,80,3,99",
        NAMED + "Target,80,3,99",
        "Target,80,3,99\n" + NUMBERED,
        NAMED + "Rekord,,,99",
        NAMED + "Ortalama,70,2.33,20.3",
        NAMED + "Max,100,4,31",
        NUMBERED + "centre,70,2.3,20",
        NUMBERED + "4,,,99",
        NAMED + "Ann,,,99",
    ],
)
def test_a_row_that_could_be_either_stops_with_the_cure(rows):
    with pytest.raises(ValueError, match=r"row \d.*begin its first cell with '# '"):
        yields_in(rows)
