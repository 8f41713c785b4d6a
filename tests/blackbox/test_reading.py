"""Finding the outputs in what a program printed."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mads_tgp_jax.blackbox.printed import Columns
from mads_tgp_jax.blackbox.reading import read_output

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=200)


def read(text, count=1, points=1, end=None, unused=()):
    """Each point's outputs, or None if it failed, and any ambiguity."""
    rows, ambiguity, _ = read_output(text, Columns(count, frozenset(unused)), points, end)
    return [row if len(row) == count else None for row in rows], ambiguity


@pytest.mark.parametrize(
    ("text", "first", "last"),
    [
        ("5\n0.37\n", [5], [0.37]),
        ("Solver 2.1\n5\ntime:\n0.37\ndone", [5], [0.37]),
        ("5 -1\n0.37 12", [5, -1], [0.37, 12]),
        ("5\n-1\n0.37", [5, -1], [-1, 0.37]),
        ("5 -1\n0.37\n12", [5, -1], [0.37, 12]),
    ],
)
def test_several_lines_fit(text, first, last):
    rows, ambiguity = read(text, len(first))
    assert rows == [last]
    assert all(repr(" ".join(map(str, row))) in ambiguity for row in (first, last))
    assert read(text, len(first), end="first") == ([first], None)
    assert read(text, len(first), end="last") == ([last], None)


def test_a_result_printed_twice_is_not_ambiguous():
    assert read("5\n5.0") == ([[5]], None)


def test_numbers_that_do_not_fit_after_the_only_line_that_does():
    rows, ambiguity = read("5 -1\n0.37", 2)
    assert rows == [[5, -1]]
    assert "'0.37'" in ambiguity
    assert read("5 -1\n0.37", 2, end="first") == ([[5, -1]], None)
    assert read("1 0.5\n2 0.1\n1e20", 2)[0] == [None]  # progress, then a failure


def test_a_timing_is_not_taken_for_the_result_of_a_call_that_failed():
    assert read("ERROR 14\n0.37", end="first")[0] == [None]
    assert read("\n0.37", end="first")[0] == [None]
    assert "'diverged' and then only '0.37'" in read("diverged\n0.37", end="first")[1]


def test_text_in_an_unused_column():
    assert read("5 converged", 2, unused=[1]) == ([[5, "converged"]], None)
    assert read("5 failed", 2, unused=[1]) == ([[5, "failed"]], None)
    assert read("converged 5", 2, unused=[1])[0] == [None]
    assert read("ERROR 14", 2, unused=[0])[0] == [None]
    assert read("5 ok\n6 7", 2, points=2, unused=[1]) == ([[5, "ok"], [6, 7]], None)


def test_a_message_that_fits_is_not_taken_for_the_outputs():
    assert "3 iterations" in read("5 7\n3 iterations", 2, unused=[1])[1]
    assert "2 points" in read("2 points\n5 7\n6 7", 2, points=2, unused=[1])[1]


def test_a_solver_that_gave_up_has_no_outputs():
    assert read("FATAL ERROR\n0.37") == read("0.37\nsimulation(s) aborted") == ([None], None)
    assert read("1 0.5\n1e20", 2) == ([None], None)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("1\n\n3\n", [1, None, 3]),
        ("\n2\n3\n", [None, 2, 3]),
        ("1\n2\n\n", [1, 2, None]),
        ("1\n \r\n3\n\n\n", [1, None, 3]),
        ("Solver 2.1\n\n2\n\ndone\n", [None, 2, None]),
        ("1\ndiverged\n3\n", [1, None, 3]),
        ("1\n2 2\n3\n", [1, None, 3]),
        ("Solver 2.1\n\n1\n2\n3\n\n", [1, 2, 3]),
        ("Point 1\n1\n\nPoint 2\n2\n\nPoint 3\n3\n", [1, 2, 3]),
    ],
)
def test_each_point_of_a_block_has_one_line(text, values):
    assert read(text, points=3) == ([value and [value] for value in values], None)


@pytest.mark.parametrize(
    ("text", "end"),
    [
        ("1\n2\n3\n0.37\n", None),
        ("1\n\n3\n0.37\n", None),
        ("Solver 2.1\n\n1\n2\n3\n0.37\n", "first"),
        ("1\ndiverged\n3\n0.37\n", "first"),
        ("0.37\n1\n2\n3\n\n", "last"),
    ],
)
def test_an_ambiguous_block_gives_no_point_anothers_value(text, end):
    rows, ambiguity = read(text, points=3, end=end)
    assert rows == [None] * 3
    assert "not certain" in ambiguity


def test_a_block_that_stops_early_after_a_banner_is_not_shifted():
    assert read("Solver 2.1\n1\n2\n", points=3)[0] == [None] * 3


ROW = st.lists(st.floats(allow_nan=False), min_size=2, max_size=2)
BANNER = st.sampled_from([[], ["Solver 2.1"], ["*****", "licence 7 of 9"]])


def line_of(row):
    return row if isinstance(row, str) else f" {row[0]!r}\t{row[1]:.17E}".replace("E", "D")


@SEEDED
@given(st.lists(ROW | st.sampled_from(["", "ERROR 14"]), min_size=2, max_size=6), BANNER, BANNER)
def test_a_failure_in_a_block_costs_only_one_point(rows, above, below):
    text = "".join(f"{line}\n" for line in [*above, *map(line_of, rows), *below])
    expected = [None if isinstance(row, str) else row for row in rows]
    for end in (None, "first", "last"):
        assert read(text, 2, len(rows), end) == (expected, None)


@SEEDED
@given(st.lists(ROW, min_size=2, max_size=6, unique_by=tuple), st.integers(1, 5), BANNER)
def test_a_surplus_line_is_never_passed_over_in_silence(rows, points, above):
    points = min(points, len(rows) - 1)
    text = "\n".join([*above, *map(line_of, rows)])
    assert "output_line" in read(text, 2, points)[1]
    assert read(text, 2, points, "first") == (rows[:points], None)
    assert read(text, 2, points, "last") == (rows[-points:], None)
