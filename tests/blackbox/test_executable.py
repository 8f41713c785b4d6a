import contextlib
import multiprocessing
import shutil
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import psutil
import pytest
from processes import has_ended, wait_for

import mads_tgp_jax as mt


@pytest.fixture
def program(tmp_path):
    def write(body, **options):
        script = tmp_path / "my simulator; é.py"
        script.write_text(
            f"import sys\nx = list(map(float, open(sys.argv[1]).read().split()))\n{body}"
        )
        return mt.Executable([sys.executable, "-S", script], **options)

    return write


def test_the_point_arrives_exactly(program):
    x = np.array([0.1 + 0.2, -1e-300, 12345678.901234567])
    f, c = program("print(*x)", n_constraints=2, objective_index=-1)(x)
    assert [*c, f] == x.tolist()


@pytest.mark.parametrize(
    "printed",
    [
        "1000 -2",
        "Solver 2.1\n1000 -2\ndone in 3 s\n",
        "1.0D+03\t-2.0d0\r\n",
        "1000\n-2\n\n",
        "Error norm 0.1\n0.1+004 -2\n*** ***\n",
        "\ufeff1e3 -2",
        "1000 −2",
    ],
)
def test_outputs_as_programs_print_them(program, printed):
    f, c = program(f"sys.stdout.buffer.write({printed.encode()!r})", n_constraints=1)([0])
    assert [f, *c] == [1000, -2]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [("2.5", "utf-16"), ("at 20 °C\r\n2.5\r\n", "utf-16-le"), ("at 20 °C\n2.5", "utf-16-be")],
)
def test_outputs_in_utf16_with_or_without_a_mark(program, text, encoding):
    assert program(f"sys.stdout.buffer.write({text.encode(encoding)!r})")([0])[0] == 2.5


@pytest.mark.parametrize("word", ["*******", "-nan(ind)", "NaN"])
def test_a_value_that_could_not_be_printed_is_missing(program, word):
    f, c = program(f"print('1 0.5'); print('12.5 {word}')", n_constraints=1, output_line="last")(
        [0]
    )
    np.testing.assert_array_equal([f, *c], [12.5, np.nan])


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("print('ERROR 14')", "ERROR 14"),
        ("print(1, 2)", "expected 1 number"),
        ("print(0); print('ERROR 14')", "ERROR 14"),
        ("import os; os.kill(os.getpid(), 9)", "signal 9"),
        ("pass", "expected 1 number"),
        ("print(1); print('no licence', file=sys.stderr); sys.exit(3)", "exit code 3.*no licence"),
    ],
)
def test_a_failure_gives_its_cause(program, body, cause):
    with pytest.raises(RuntimeError, match=cause):
        program(body)([0])


@pytest.mark.parametrize(
    "child", ['sleep 600 & echo $! > "$0"', '(setsid sleep 600 & echo $! > "$0")']
)
def test_a_timeout_ends_the_children_too(child, tmp_path):
    (pid := tmp_path / "pid").touch()
    command, timeout = ["sh", "-c", f"{child}; sleep 600", pid], 0.2
    while not pid.read_text():  # On a loaded machine, the time may be up before there is a child.
        with pytest.raises(RuntimeError, match="timed out"):
            mt.Executable(command, timeout=timeout)([0])
        timeout *= 2
    with contextlib.suppress(psutil.NoSuchProcess):
        child = psutil.Process(int(pid.read_text()))
        wait_for(lambda: has_ended(child))


def test_a_program_that_fails_is_not_taken_for_a_bug(program):
    with pytest.warns(RuntimeWarning, match="ERROR 14"):
        result = mt.minimize(program("print('ERROR 14')"), [0], method="mads", max_evals=22)
    assert (result.nfev, result.success) == (22, False)


def test_minimizing_a_program(program):
    body = "print('ERROR 14') if x[0] < -0.5 else print(x[0], 1e20 if x[0] > 0.7 else 0.25 - x[0])"
    result = mt.minimize(
        program(body, n_constraints=1), bounds=[(-1, 1)], method="quadratic", max_evals=40
    )
    assert result.fun == pytest.approx(0.25, abs=1e-3)


def test_bad_commands_are_refused_at_once(tmp_path):
    with pytest.raises(FileNotFoundError, match="as a list"):
        mt.Executable("python3 bb.py")
    (tmp_path / "bb.py").touch()
    with pytest.raises(PermissionError, match="not executable"):
        mt.Executable(tmp_path / "bb.py")
    (tmp_path / "bb.py").chmod(0o755)
    with pytest.raises(ValueError, match="#!"):
        mt.Executable(tmp_path / "bb.py")
    with pytest.raises(ValueError, match="objective_index"):
        mt.Executable(sys.executable, objective_index=1)


def test_a_long_line_and_whole_numbers(program):
    body = "print(*[int(word) for word in open(sys.argv[1]).read().split()], end='')"
    f, c = program(body, n_constraints=2999)(np.arange(3000.0))
    assert [f, *c] == list(range(3000))


def test_a_scratch_folder_that_vanishes_is_made_again(program, tmp_path):
    scratch, once = str(tmp_path / "scratch"), str(tmp_path / "once")
    body = f"""import os, shutil
if x[0] == 1 and not os.path.exists({once!r}):
    os.mkdir({once!r}); shutil.rmtree({scratch!r}); sys.exit(1)
print(x[0])"""
    simulator = program(body, scratch=scratch)
    assert simulator([1])[0] == 1
    shutil.rmtree(scratch)
    assert simulator([2])[0] == 2


def test_a_program_that_vanishes_is_an_error_and_no_failed_point(tmp_path):
    path = tmp_path / "bb"
    path.write_text('#!/bin/sh\necho 1; rm "$0"\n')
    path.chmod(0o755)
    with pytest.raises(FileNotFoundError) as caught:
        mt.minimize(mt.Executable(path), [0], method="mads")
    assert caught.value.result.history.error == (None,)


def test_a_script_without_an_interpreter_line_runs_under_sh(tmp_path):
    path = tmp_path / "bb"
    path.write_text('read a b < "$1"\necho $((a + b))\n')
    path.chmod(0o755)
    assert mt.Executable(path)([2, 3])[0] == 5
    for start, cause in [(b"echo 1\r\n", "line ends"), (b"\xef\xbb\xbf#!/bin/sh\n", "order mark")]:
        path.write_bytes(start)
        with pytest.raises(ValueError, match=cause):
            mt.Executable(path)


def test_a_second_line_that_fits_needs_a_choice(program):
    body = "print(x[0]); print(0.37)"
    with pytest.raises(ValueError, match=r"both '5' and '0\.37' fit.*output_line"):
        program(body)([5])
    assert program(body, output_line="first")([5])[0] == 5
    assert program(body, output_line="last")([5])[0] == 0.37
    with pytest.raises(ValueError, match="output_line"):
        program(body, output_line="top")


def test_it_stops_a_run_at_the_first_call_even_from_another_process(program):
    simulator = program("print(x[0]); print(0.37)")
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
        pytest.raises(ValueError, match="output_line") as caught,
    ):
        mt.minimize(simulator, [5], method="mads", max_evals=3, executor=pool)
    assert caught.value.result.nfev == 1


@pytest.mark.parametrize(
    ("body", "block_size"), [("print(1, 2)", 1), ("for v in x: print(v, 2)", 2), ("print(1)", 2)]
)
def test_five_calls_with_the_same_wrong_count_stop_the_run(program, body, block_size):
    with pytest.raises(ValueError, match="first 5 calls") as caught:
        mt.minimize(
            program(body, block_size=block_size), bounds=[(0, 1)], method="mads", n_initial=20
        )
    assert caught.value.result.nfev == 5 * block_size


@pytest.mark.parametrize(
    "body",
    [
        "print(1e20)",
        "print(1); sys.exit(1)",
        "print(1, 2) if x[0] == 0.5 else print(1)",
        "print(1, 2, 3) if x[0] == 0.5 else print(1)",
    ],
)
def test_other_failures_do_not_stop_the_run(program, body):
    result = mt.minimize(
        program(body, n_constraints=1), [0.5], [(0, 1)], method="mads", max_evals=7
    )
    assert result.nfev == 7


def test_an_abort_reaches_a_call_that_has_not_started_its_program(program, tmp_path):
    simulator = program(f"open({str(tmp_path / 'ran')!r}, 'w'); print(1)")

    def points():  # They are read while the input file is written.
        simulator.program.abort()
        yield [0]

    assert simulator.run(points()).cause
    assert not (tmp_path / "ran").exists()
    assert simulator([0])[0] == 1
