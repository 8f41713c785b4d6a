"""Reading a parameter file."""

import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nomad_files import CLEAN, run, write

from mads_tgp_jax.nomad.keywords import USED
from mads_tgp_jax.nomad.parameters import ParameterFile


def summary(path):
    parameters = ParameterFile(path, method="mads")
    return repr((parameters.options, parameters.simulator, parameters.simulator.kinds))


SAVED = {
    "matlab": lambda text: text.replace("# une", " % 'une").encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a bom": lambda text: text.encode("utf-16-be"),
    "code page": lambda text: text.encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "lower case": lambda text: text.lower().strip().encode(),
    "tight brackets": lambda text: text.replace(" ( ", "(").replace(" )", ")").encode(),
    "pasted": lambda text: text.replace(" -5", "\xa0−5").replace("bb.sh", "“bb.sh”").encode(),
    "ranges": lambda text: text.replace("( 5 5 9 )", "0-1 5\nUPPER_BOUND 2 9").encode(),
    "nomad 3": lambda text: text.replace("* -5", "-5").replace("( R R I )", "2 I").encode(),
}


@pytest.mark.parametrize("saved", SAVED)
def test_a_file_as_people_save_it(folder, saved):
    path = write(folder)
    expected = summary(path)
    path.write_bytes(SAVED[saved](CLEAN))
    assert summary(path) == expected


def test_paths_from_the_top_of_a_project(folder):
    (folder / "points").mkdir()
    (folder / "points/x0.txt").write_text("1\n2\n3\n4\n5\n6")
    (folder / "solvers/NOMAD").mkdir(parents=True)
    (folder / "bb.sh").rename(folder / "points/bb.sh")
    path = write(folder / "solvers/NOMAD", "BB_EXE ./points/bb.sh", "X0 ./points/x0.txt")
    assert ParameterFile(path).options.starts.tolist() == [[1, 2, 3], [4, 5, 6]]


def test_the_keywords_that_shape_a_run(folder):
    lines = ["BB_INPUT_TYPE ( B R I )", "X0 * 1", "X0 ( 0 0.5 2 )", "FIXED_VARIABLE 2"]
    lines += ["GRANULARITY 1 0.25", "UPPER_BOUND ( - 5 inf )", "INITIAL_POLL_SIZE 1 r0.2"]
    lines += ["LH_SEARCH 7 0", "MAX_EVAL 30", "F_TARGET -2", "MAX_TIME 9", "NB_THREADS_OPENMP 3"]
    parameters = ParameterFile(write(folder, *lines, "BB_OUTPUT_TYPE CSTR EB OBJ"))
    options = parameters.options
    assert options.starts.tolist() == [[0, 0.5, 2], [1, 1, 2]]
    assert [
        options.problem.variables.box.lower.tolist(),
        options.problem.variables.box.upper.tolist(),
    ] == [[0, -5, 2], [1, 5, 2]]
    assert options.problem.variables.box.granularity.tolist() == [1, 0.25, 0]
    assert options.initial_frame.tolist() == [0, 2, 0]
    assert (options.n_initial, options.max_evals, options.target) == (7, 30, -2)
    assert (options.max_time, options.problem.goal.unrelaxable, parameters.workers) == (9, (1,), 3)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("MAX_BB_EVALS 9", "line 11: unknown keyword 'MAX_BB_EVALS'; did you mean MAX_BB_EVAL?"),
        ("BB_OUTPUT_TYPE OBJ OBJ OBJ OBJ OBJ", "more than 4 objectives"),
        ("BB_INPUT_TYPE ( R C R )", "categorical variables"),
        ("PERIODIC_VARIABLE 0", "PERIODIC_VARIABLE asks for"),
        ("DISCO_MADS_OPTIMIZATION yes", "DISCO_MADS_OPTIMIZATION asks for"),
        ("X0 ( 1 2 )", "line 10: X0 has 2 values, but DIMENSION is 3"),
        ("X0 ( 1,5 2 3 )", "decimal mark"),
        ("X0 ( 9 2 3 )", "x0[0] = 9.0 is outside"),
        ("X0 start.txt", "'start.txt', which is not in"),
        ("BB_EXE '$python3 gone.py'", "'gone.py', which is not in"),
        ("BB_EXE param.txt", "not executable"),
        ('BB_EXE "bb.sh', "never closed"),
        ("LOWER_BOUND 1-3 0", "from 0 to 2"),
        ("CACHE_FILE param.txt", "expected ( 3 numbers )"),
        ("BB_OUTPUT_TYPE OBJ EQPB", "method 'mads' cannot follow equalities"),
        ("CAT_GROUP 0-1", "categorical variables"),
        ("CATMADS_OPTIMIZATION yes", "categorical variables"),
        ("LOWER_BOUND 0 #N/A", "a spreadsheet's #N/A"),
        ("X0 1 2 3", "a whole point is ( v1 ... vn )"),
        ("MAX_BB_EVAL 1_0", "'1_0' where a number belongs"),
        ("MAX_BB_EVAL many", "'many' where a number belongs"),
    ],
)
def test_a_mistake_is_one_line_and_costs_nothing(folder, capsys, line, words):
    assert run(write(folder, line)) == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert words in message
    assert sorted(path.name for path in folder.iterdir()) == ["bb.sh", "param.txt"]


def test_any_file_is_read_or_refused_in_one_line(folder):
    rng, path, read = random.Random(0), folder / "param.txt", 0
    values = [
        *"( ) * - 0 1 2 -1 0-2 2-1 r0.1 1e999 nan inf 1e-400 0.5 yes OBJ I B $ # % . /".split()
    ]
    values += ['"', "''", "\0", "é", "9" * 30, "x" * 300, "bb.sh", "\n", "%5dOBJ", "()", "~"]
    for _ in range(2500):
        lines = [line.split() for line in CLEAN.splitlines()]
        for _ in range(rng.randint(1, 2)):
            if rng.random() < 0.6:
                lines.append(
                    [rng.choice(USED), *rng.choices(values, k=rng.choice([0, 1, 1, 2, 5]))]
                )
            elif line := rng.choice(lines):
                at = rng.randrange(len(line))
                line[at : at + rng.randint(0, 1)] = rng.choices(values, k=rng.randint(0, 1))
        path.write_text("\n".join(map(" ".join, lines)), encoding="utf-8")
        try:
            options = ParameterFile(path, method="mads").options
        except (ValueError, OSError) as error:
            message = str(error)
        else:
            read, message = read + 1, str(path)
            assert (options.problem.variables.box.clip(options.starts) == options.starts).all()
        assert str(folder) in message, lines
        assert "\n" not in message
    assert 200 < read < 2000


@pytest.mark.parametrize(
    ("lines", "starts"),
    [
        (["X0 * 0.0", "X0 1 * 1.0"], [[0, 0, 0], [1, 1, 1]]),
        (["X0 1 *1", "X0 0 ( 1 2 3 )"], [[1, 2, 3], [1, 1, 1]]),
        (["X0 ( 1 2 3 )", "X0 1 0-1 4", "X0 1 2 5"], [[1, 2, 3], [4, 4, 5]]),
        (["X0 0-1 .5", "X0 2 7"], [[0.5, 0.5, 7]]),
    ],
)
def test_numbered_starts(folder, lines, starts):
    assert ParameterFile(write(folder, *lines), method="mads").options.starts.tolist() == starts


def test_without_output_types_the_one_output_is_the_objective(folder):
    path = write(folder)
    path.write_text(CLEAN.replace("BB_OUTPUT_TYPE", "#"), encoding="utf-8")
    assert ParameterFile(path, method="mads").simulator.kinds == ["OBJ"]


def test_unknown_keywords_can_be_let_through(folder):
    path = write(folder, "MAX_BB_EVALS 9", "REJECT_UNKNOWN_PARAMETERS no")
    parameters = ParameterFile(path, method="mads")
    assert parameters.options.max_evals == 40
    assert "did you mean MAX_BB_EVAL?" in parameters.notices[0]
    with pytest.raises(ValueError, match="MAX_BB_EVALS"):
        ParameterFile(write(folder, "MAX_BB_EVALS 9", "REJECT_UNKNOWN_PARAMETERS yes"))


def test_the_keywords_of_nomad_4_6(folder):
    expected = summary(write(folder))
    lines = ["ADS_OPTIMIZATION yes", "MADSPIP_OPTIMIZATION yes", "DYNAMIC_SEARCH no"]
    lines += ["MADSPIP_OPTIMIZATION_BRHOBETA_RHO 0.1", "SIMPLE_MADS_WITH_VNS yes"]
    lines += ["CATMADS_OPTIMIZATION no", "CATADS_OPTIMIZATION no", "CAT_EXTENDED_POLL_TRIGGER 0.1"]
    assert summary(write(folder, *lines, "SOLUTION_FILE_FEAS_ONLY no")) == expected


@settings(derandomize=True, database=None, deadline=None, max_examples=60)
@given(st.data())
def test_any_spelling_of_the_starts_gives_the_same_points(tmp_path_factory, data):
    n = data.draw(st.integers(1, 4))
    point = st.lists(st.floats(-1e9, 1e9), min_size=n, max_size=n)
    starts = data.draw(st.lists(point, min_size=1, max_size=3, unique_by=tuple))
    lines = [f"DIMENSION {n}", "BB_EXE $true"]
    for k, x in enumerate(starts):
        whole = [f"x0 {k} ( {' '.join(map(repr, x))} )"]
        pieces = [f"X0 {k} * 7", *(f"X0\t{k} {i} {v:.17e} # a comment" for i, v in enumerate(x))]
        lines += data.draw(st.sampled_from([whole, pieces]))
    path = tmp_path_factory.mktemp("starts") / "param.txt"
    path.write_bytes(data.draw(st.sampled_from(["\n", "\r\n"])).join(lines).encode())
    assert ParameterFile(path, method="mads").options.starts.tolist() == starts


def test_a_negative_stopping_size_is_refused(folder):
    with pytest.raises(ValueError, match="MIN_MESH_SIZE takes sizes of at least 0"):
        ParameterFile(write(folder, "MIN_MESH_SIZE * -1"), method="mads")
