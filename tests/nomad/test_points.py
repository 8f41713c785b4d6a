"""Files of starting points."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mads_tgp_jax.nomad.points import read_points


def read(folder, text, n=2):
    (folder / "x0.txt").write_bytes(text.encode())
    return read_points(folder / "x0.txt", n)


@pytest.mark.parametrize(
    "text",
    [
        "1.5 -2\n3 4",
        "1.5\n-2\n3\n4\n",
        "1.5, -2,\r\n3, 4,\r\n,,\r\n",
        "1,5;-2\n3;4",
        "1,5\t-2\n3\t4",
        '"1,5","-2"\n"3","4"',
        "'1,5' , '-2'\n'3' , '4'",
        "1.5D0 -2\n3 4",
        "( 1.5 -2 ) ( 3 4 )",
        "(1.5,-2)\n(3,4)",
        "[[1.5, -2],\n [3, 4]]",
        "[[ 1.5 -2. ]\n [ 3.   4. ]]",
        "# starts\n1.5 −2  # the best\n#####\n% old\n3 4",
        ";1.5;-2\n;3;4",
    ],
)
def test_ordinary_forms_need_no_notice(tmp_path, text):
    assert read(tmp_path, text) == ([[1.5, -2], [3, 4]], [])


@pytest.mark.parametrize(
    "text",
    [
        "x1 x2\n1.5 -2\n3 4",
        "sep=;\nStarting points\n\nspan (m);chord 2\n1,5;-2\n3;4",
        '"","x1","x2"\n"1",1.5,-2\n"2",3,4',
        ",a,b\n0,1.5,-2\n1,3,4",
    ],
)
def test_a_header_is_skipped_with_a_notice(tmp_path, text):
    points, (notice,) = read(tmp_path, text)
    assert points == [[1.5, -2], [3, 4]]
    assert "taken for a header" in notice


@pytest.mark.parametrize(
    ("text", "words"), [("1,5\n2,5", "not as decimal marks"), ("0,1\n2.5,5", "if it is a header")]
)
def test_an_ambiguous_reading_gets_a_notice(tmp_path, text, words):
    points, (notice,) = read(tmp_path, text)
    assert len(points) == 2
    assert words in notice


@pytest.mark.parametrize(("text", "count"), [("1 2\n3 4", 1), ("1 2 3\n4\n1 2 3\n4", 2)])
def test_a_point_may_run_over_lines(tmp_path, text, count):
    assert read(tmp_path, text, 4)[0] == [[1, 2, 3, 4]] * count


@pytest.mark.parametrize(
    ("text", "n", "words"),
    [
        ("1 2 2.18\n0 1 0.18", 2, "line 1 has 3 values, but DIMENSION is 2"),
        ("1 2 2.18 -1", 2, "has 4 values"),
        ("1 2\n3\n4", 2, "line 2 has 1 value,"),
        ("1 2\n3 4\n5 6", 3, "has 2 values"),
        ("a,b\n1,\n2,", 2, "line 2 has 1 value,"),
        ("a;b\n2,5;", 2, "line 2 has 1 value,"),
        ('1,"2\n3,4', 2, "line 1"),
        ("1,,2", 3, "an empty cell"),
        ("1 2\n#N/A #N/A", 2, "line 2 has a spreadsheet's #N/A"),
        ("1 2 #DIV/0!", 2, "#DIV/0!"),
        ('"#WERT!";2', 2, "#WERT!"),
        ("NA,NA\n1,2", 2, "'NA' where a number"),
        ("nan 1", 2, "'nan' where a number"),
        ("1.5m 2m\n1 2", 2, "'1.5m' where a number"),
        ("(1.75) 2", 2, "write -1.75 or 1.75"),
        ("(1.75)\n2", 2, "write -1.75"),
        ("2;(1,75)", 2, "write -1,75"),
        ('"(1,750)",2', 2, "write -1,750"),
        ("(1.75) (2)", 2, "write -1.75"),
        ("1,200;3", 2, "no mark between thousands"),
        ("1.200;3,5", 2, "no mark between thousands"),
        ("x2,x1\n1,2", 2, "in the variables' order"),
        ("x1,x2\n", 2, "holds no point"),
    ],
)
def test_what_could_be_misread_is_refused(tmp_path, text, n, words):
    with pytest.raises(ValueError, match=r"x0\.txt") as caught:
        read(tmp_path, text, n)
    assert words in str(caught.value)


SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=150)


@st.composite
def tables(draw):
    """Rows of numbers, and a function that saves rows of cells in one of the usual styles."""
    n = draw(st.integers(2, 5))
    row = st.lists(st.floats(-1e15, 1e15), min_size=n, max_size=n)
    separator = draw(st.sampled_from([" ", "\t", ",", ", ", ";"]))
    quote, end = draw(st.sampled_from(["", '"', "'"])), draw(st.sampled_from(["\n", "\r\n", "\r"]))
    has_header = draw(st.booleans())

    def save(rows):
        rows = [[f"x{i}" for i in range(len(rows[0]))]] * has_header + rows
        return end.join(separator.join(f"{quote}{cell}{quote}" for cell in row) for row in rows)

    return draw(st.lists(row, min_size=1, max_size=4)), save


@SEEDED
@given(tables())
def test_a_table_is_read_exactly(tmp_path_factory, table):
    rows, save = table
    assert read(tmp_path_factory.getbasetemp(), save(rows), len(rows[0]))[0] == rows


@SEEDED
@given(tables(), st.sampled_from(["#N/A", "#REF!", "(1.75)", "n/a", "1.5%", "1_0"]), st.data())
def test_a_spoiled_cell_is_never_read(tmp_path_factory, table, spoiled, data):
    rows, save = table
    data.draw(st.sampled_from(rows))[data.draw(st.integers(0, len(rows[0]) - 1))] = spoiled
    with pytest.raises(ValueError, match="line"):
        read(tmp_path_factory.getbasetemp(), save(rows), len(rows[0]))


@SEEDED
@given(tables(), st.integers(1, 4))
def test_extra_columns_are_never_taken_for_points(tmp_path_factory, table, fewer):
    rows, save = table
    with pytest.raises(ValueError, match="DIMENSION"):
        read(tmp_path_factory.getbasetemp(), save(rows), max(len(rows[0]) - fewer, 1))


@SEEDED
@given(st.text('01.,;-e x()[]"#\t\n\xa0', max_size=14), st.integers(1, 3))
def test_any_text_gives_whole_points_or_a_message(tmp_path_factory, text, n):
    try:
        points, _ = read(tmp_path_factory.getbasetemp(), text, n)
    except ValueError as error:
        message = str(error)
    else:
        message = "x0.txt"
        assert {len(point) for point in points} == {n}
    assert "x0.txt" in message
