"""Decks: their templates, the outputs that they read by name, and their folders."""

import math
import sys
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mads_tgp_jax as mt
from mads_tgp_jax.blackbox.decks import deck as deck_module
from mads_tgp_jax.blackbox.decks.folders import MOST_FAILED
from mads_tgp_jax.blackbox.decks.outputs import Rule, by_name
from mads_tgp_jax.blackbox.decks.templates import Template

SEEDED = settings(derandomize=True, deadline=None, database=None)
GOAL = {"bounds": {"width": (0, 1)}, "objectives": "cost", "method": "mads"}


def deck_of(folder, script, **options):
    (folder / "sim.sh").write_text(script)
    return mt.Deck("sh sim.sh", templates="sim.sh", folder=folder, scratch="runs", **options)


def read(text, name="gain", **rule):
    found = by_name(text, {name: Rule(**rule)}, []).get(name)
    return None if found is None or math.isnan(found.number) else found.number


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("gain = 25\nGAIN: 2.5e1\n", 25),
        ("a = 2.000   Gain =  -1.0D+03\r\n", -1000),
        ("gain = 0.15D 03", 150),
        ("gain=3, phase=4", 3),
        ("gain = 3 x1 = 4", 3),
        ("gain = 3.0e+00 at=  1.0e+03", 3),
        ("gain = 3 at 1 kHz", 3),
        ("gain = 3 +/- 0.1", 3),
        ("[12:00] phase = 60 deg gain = 3dB.", 3),
        ("step 7: gain = 3 m/s^2 (converged)", 3),
        ("gain = 3\nmax_gain = 9\ngain2 = 9\nloop-gain = 9", 3),
        ("gain = 3\nleakage gain = 2\nmax. gain = 2\npeak  gain = 2\nstage 2 gain: 2", 3),
        ("\x1b[1mgain\x1b[0m = 3.", 3),
        ('{\n "Gain": 2,\n "old": {"gain": 9}\n}', 2),
        ('{"gain": 3e20}', 3e20),
        ("gain = TRUE", 1),
        ("gain = 1\ngain = failed", None),
        ("gain = 1\ngain = *****", None),
        ("gain =\n5", None),
        ("gain = 1.#INF", None),
        ('{"gain": null}', None),
    ],
)
def test_an_output_is_read_by_its_name(text, value):
    assert read(text) == value


@pytest.mark.parametrize(
    "word",
    [
        *"1,5 10k 3mV 1.5Q+02 1.5x10^3 1'234 3+4j 2h30m 20*log10(vo/vi)=3.52 12:30".split(),
        *("1/3", "1.5e", "1.2 k", "2 ** 3", "3 .. 5"),
        *("1.5 x 10^-3", "1.5 × 10⁻³", "1.5 * 10**3", "1.5 e-3", "2 h 30 min", "1 234", "38, 50"),
    ],
)
def test_no_part_of_a_value_is_taken_for_the_whole(word):
    with pytest.raises(ValueError, match=r"not a plain number.*pattern"):
        read(f"gain: {word}")
    assert by_name(f"gain: {word}", {}, []) == {}


@pytest.mark.parametrize(
    "text",
    [
        "open loop gain = 2",
        "a = 1 max gain = 2",
        '{"gain": 2}\ngain = 1',
        "gain = failed\ngain = 1",
    ],
)
def test_an_ambiguous_name_is_refused(text):
    with pytest.raises(ValueError, match="give it a rule"):
        read(text)


def test_a_rule_says_which_value_to_take():
    text = "phase = 50.1\nphase = 38.8\nphase = 60.0\nphase = 55\n"
    taken = [read(text, "phase", take=take) for take in ("first", "min", "max", "last")]
    assert taken == [50.1, 38.8, 60, 55]
    assert read("phase = failed\n" + text, "phase", take="min") is None
    with pytest.raises(ValueError, match="with a unit"):
        read("gain = 900 uW\ngain = 1.2 mW", take="min")


@pytest.mark.parametrize(
    ("word", "unit", "value"),
    [("900 uW", "mW", 0.9), ("3mV", "V", 0.003), ("2 m", "mm", 2000), ("10k", "", 1e4)],
)
def test_a_rule_converts_prefixes(word, unit, value):
    assert read(f"gain = {word}", unit=unit) == value


@pytest.mark.parametrize(("word", "unit"), [("2 mm2", "m2"), ("2 min", "s"), ("2 m", "W")])
def test_a_rule_converts_nothing_else(word, unit):
    with pytest.raises(ValueError, match=f"not a number in {unit}"):
        read(f"gain = {word}", unit=unit)


@pytest.mark.parametrize("rule", [{}, {"pattern": r"cost = (\S+)"}])
def test_a_unit_that_changes_stops_the_run_and_loses_nothing(rule, tmp_path):
    script = "echo >>../../calls; [ {{width}} = 0.0 ] && echo cost = 900 uW || echo cost = 1.2 mW"
    options = GOAL | {"x0": [[0], [1]], "max_evals": 2, "journal": tmp_path / "j"}
    for _ in range(2):
        with pytest.raises(ValueError, match="in 'uW' by one call, and in 'mW' by another"):
            mt.minimize(deck_of(tmp_path, script, read=rule and {"cost": rule}), **options)
    result = mt.minimize(deck_of(tmp_path, script, read={"cost": rule | {"unit": "mW"}}), **options)
    assert mt.History.from_journal(tmp_path / "j").f.tolist() == [0.9, 1.2]
    assert (result.fun, (tmp_path / "calls").read_text()) == (0.9, "\n\n")


def test_corners_stop_the_run_until_a_rule_chooses(tmp_path):
    script = "echo {{width}} >>../../calls; echo cost = 38.8; echo cost = 60"
    options = GOAL | {"x0": [0.5], "max_evals": 1, "journal": tmp_path / "j"}
    with pytest.raises(ValueError, match=r"both as '38\.8' and as '60'.*take ="):
        mt.minimize(deck_of(tmp_path, script), **options)
    result = mt.minimize(deck_of(tmp_path, script, read={"cost": {"take": "min"}}), **options)
    assert (result.fun, (tmp_path / "calls").read_text()) == (38.8, "0.5\n")
    assert result.folder.is_dir()


@pytest.mark.parametrize(
    ("line", "has_failed"),
    [
        (" *** FATAL ERROR 12", True),
        ("doAnalyses: TRAN:  Timestep too small; time = 1e-9", True),
        ("tran simulation(s) aborted", True),
        ("ERROR: the mesh is inverted", True),
        (" *ERROR in e_c3d: nonpositive jacobian", True),
        ("ERROR 14", True),
        ("error = 1e-5", False),
        ("Error: 1e-5", False),
        ("error in energy = 1e-5", False),
        ("Error norm 0.1", False),
        ("0 errors, 0 aborted, no fatal warnings", False),
        ("Error: measure  bandwidth  when(WHEN) : out of interval", False),
    ],
)
def test_a_reported_failure_counts_whatever_the_exit_code(line, has_failed, tmp_path):
    deck = deck_of(tmp_path, f"echo '{line}' >&2; echo cost = 1")
    assert (line.strip() in (deck.check({}).error or "")) == has_failed


def test_a_deck_states_its_own_failures_and_exit_codes(tmp_path):
    script = "echo cost = 1; echo {{word}}; exit 1"
    with pytest.raises(RuntimeError, match=r"exit_codes = \[0, 1\].*quit"):
        deck_of(tmp_path, script)({"word": "done"})
    deck = deck_of(tmp_path, script, exit_codes=[0, 1], failure="^diverged")
    assert deck({"word": "FATAL"}) == {"cost": 1}
    with pytest.raises(RuntimeError, match="it printed 'diverged'"):
        deck({"word": "diverged"})


def test_the_digests_of_an_unedited_deck_are_those_in_old_journals(tmp_path):
    deck = deck_of(tmp_path, "echo a = {{w}}", read={"a": {"pattern": "= (.*)"}})
    assert deck.fingerprint() == {
        "the command": "70830db7ffffc85b",
        "the rule for 'a'": "dae9f88e971018f3",
        "sim.sh": "60bada7ee5a3cf57",
    }


def test_other_pairs_within_a_line_are_recorded():
    found = by_name(" a = 2.0  CL = 0.5, Cm = -1\nend: drift = 3\nthe TEMP = 27", {}, [])
    assert {name: output.number for name, output in found.items()} == {
        "a": 2,
        "CL": 0.5,
        "Cm": -1,
        "drift": 3,
    }


@SEEDED
@given(
    st.floats(allow_nan=False, allow_infinity=False),
    st.sampled_from(["gain = {!r}", "  GAIN:{:.17e} dB", "x = 1, Gain={!r}", '{{"gain": {!r}}}']),
    st.lists(st.text().filter(lambda text: "gain" not in text.lower()), min_size=2, max_size=2),
)
def test_any_value_is_read_exactly_among_any_text(value, form, noise):
    assert read(f"{noise[0]}\n.\n{form.format(value)}\n{noise[1]}") == value


def test_templates_stdin_the_command_and_rules(tmp_path):
    (tmp_path / "models").mkdir()
    (tmp_path / "models" / "ac.log").write_text("margin: 99")  # left from an old run
    (tmp_path / "a.cir").write_bytes(b"\xb5 {x} {{{ flow rate }}} {{n:3d}}|{{flow rate:10.4e}}\r\n")
    (tmp_path / "in.txt").write_text("{{alloy}}")
    (tmp_path / "sim.py").write_text(
        "import json, sys\n"
        "deck = open('a.cir', 'rb').read() == b'\\xb5 {x} {0.25}   7|2.5000e-01\\r\\n'\n"
        "words = sys.argv[1:] == ['a b; c', '-q=0.25'] and sys.stdin.read() == 'a b; c'\n"
        "print(json.dumps({'deck': deck, 'words': words}))\n"
        "open('out.log', 'w').write('margin: 1\\nmargin: 55.5\\n')\n"
    )
    pattern = r"margin:\s*(\S+)"
    rules = {"phase": {"file": "out.log", "pattern": pattern, "take": "last"}}
    rules["stale"] = {"file": "models/ac.log", "pattern": pattern}
    command = f"'{sys.executable}' sim.py {{{{alloy}}}} -q={{{{flow rate}}}}"
    options = {"templates": ["a.cir"], "files": ["models"], "stdin": "in.txt", "read": rules}
    deck = mt.Deck(command, folder=tmp_path, scratch="runs", **options)
    outputs = deck({"flow rate": 0.25, "n": 7, "alloy": "a b; c"})
    assert outputs == {"deck": 1, "words": 1, "phase": 55.5}
    assert not list((tmp_path / "runs").iterdir())


@pytest.mark.parametrize(
    ("encoding", "other"),
    [
        ("cp1252", b"* 20 \xb0C \x81\r\n"),  # with a byte that the code page lacks
        ("utf-8", b"\xef\xbb\xbf* 20 \xc2\xb0C\r"),
        ("utf-16-be", "* 20 °C\n".encode("utf-16-be")),
        ("cp932", "* 温度の設定 ".encode("cp932") + b"\x87\x90\n"),  # which is written 81 E0
    ],
)
def test_a_template_keeps_its_bytes(encoding, other, tmp_path, monkeypatch):
    monkeypatch.setattr("locale.getencoding", lambda: "cp932" if encoding == "cp932" else "UTF-8")
    (tmp_path / "a.cir").write_bytes(other + "r1 {{w}} {{w:.2f}}\n".encode(encoding) + other)
    deck = mt.Deck("echo a = 1", templates="a.cir", folder=tmp_path, scratch="runs")
    written = Path(deck.check({"w": 2}).folder, "a.cir").read_bytes()
    assert written == other + "r1 2 2.00\n".encode(encoding) + other


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be", "cp1252"])
def test_a_log_without_a_mark_is_read(encoding, tmp_path):
    (tmp_path / "log").write_bytes("at 20 °C\r\ngröße = 2.5 µm\r\n".encode(encoding))
    assert mt.Deck("cat log", folder=tmp_path, scratch="runs")({}) == {"größe": 2.5}


def test_signs_of_the_shell_are_text_in_quotes_and_placeholders(tmp_path):
    command = r"""sh -c 'test "$0$1$2" = "a>b|  7" && echo ok = 1' "a>b" \| {{n:>3}}"""
    assert mt.Deck(command, folder=tmp_path, scratch="runs")({"n": 7}) == {"ok": 1}


@pytest.mark.parametrize("workers", [1, 2])
def test_the_best_folder_and_the_first_failures_are_kept(workers, tmp_path):
    script = "case {{width:.3f}} in 0.[0-3]*) echo cost = {{width}};; *) echo no >&2; exit 3;; esac"
    options = GOAL | {"n_initial": 50, "workers": workers, "journal": tmp_path / "j"}
    mt.minimize(deck_of(tmp_path, script), max_evals=10, **options)
    result = mt.minimize(deck_of(tmp_path, script), max_evals=50, **options)
    assert list((tmp_path / "runs").glob("kept-*")) == [result.folder]
    assert f"cost = {result.fun!r}" in (result.folder / "sim.sh").read_text()
    named = {
        Path(error.split("; see ")[1]) for error in result.history.error if "; see" in str(error)
    }
    assert named == set((tmp_path / "runs").glob("failed-*"))
    assert len(named) == MOST_FAILED < sum(map(bool, result.history.error))


def test_an_absent_output_leaves_the_others_and_names_its_folder(tmp_path):
    deck = deck_of(tmp_path, "echo COST = {{width}}; test {{width}} = 1.0 && echo limit: 0; true")
    history = mt.minimize(deck, [[0], [1]], constraints=["limit <= 1"], max_evals=2, **GOAL).history
    assert history.f.tolist() == [0, 1]
    assert Path(history.error[0].removeprefix("missing: limit; see ")).is_dir()


@pytest.mark.parametrize(
    ("script", "cause"),
    [("yes {{width}}", "printed over 1 MB"), ("sleep 9 {{width}}", "timed out after 0.3")],
)
def test_a_program_that_runs_away_is_ended(script, cause, tmp_path, monkeypatch):
    monkeypatch.setattr(deck_module, "MOST_PRINTED", 2**20)
    with pytest.raises(RuntimeError, match=cause):
        deck_of(tmp_path, script, timeout=0.3 if "sleep" in script else 60)({"width": 1})
    assert next((tmp_path / "runs").glob("*/stdout.log")).stat().st_size <= 2**20


@pytest.mark.parametrize(
    ("script", "words"),
    [
        (
            "\necho {{widht}}",
            r"sim.sh, line 2: \{\{widht\}\} names no variable: did you mean 'width'",
        ),
        ("echo {{width:d}}", "cannot show"),
        ("echo {{width:4.3f}}", "too narrow for 0.500"),
        ("echo {{width:10}}", "too narrow"),
        ("echo {{width}} {{width}", "lacks a closing brace"),
        ("echo {{width}}\n{{width:8.3f\n", "line 2: .* lacks a closing brace"),
        ("echo {width}}", "'width' never reaches the program"),
        ("echo {{width.__class__}}", "names no variable"),
    ],
)
def test_a_bad_placeholder_costs_no_evaluation(script, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        mt.minimize(deck_of(tmp_path, script), **GOAL)
    assert not (tmp_path / "runs").exists()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"command": "sh a > out"}, "without a shell"),
        ({"command": "sh a>out"}, "a redirection"),
        ({"command": "sh a; sh b"}, "a second command"),
        ({"command": "sh 'a"}, "a quote left open"),
        ({"read": {"a": {"file": 1}}}, "'a' is not valid: file must be text, not a number"),
        ({"command": "{{program}} a"}, "cannot be a placeholder"),
        ({"read": {"a": {"file": "../x"}}}, "evaluation's folder"),
        ({"read": {"a": {"patern": "(x)"}}}, "did you mean 'pattern'"),
        ({"read": {"a": {"pattern": "x"}}}, "one group"),
        ({"read": {"a": {"take": "mean"}}}, "'a' is not valid.*take"),
        ({"failure": "("}, "failure is not a valid pattern"),
        ({"files": ["."], "scratch": "runs"}, "evaluations' folders"),
    ],
)
def test_a_bad_deck_is_refused(options, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        mt.Deck(**{"command": "sh", "folder": tmp_path} | options)


def test_a_new_goal_does_not_remove_the_only_folder(tmp_path):
    deck, options = deck_of(tmp_path, "echo cost = {{width}}"), GOAL | {"journal": tmp_path / "j"}
    first = mt.minimize(deck, max_evals=4, **options)
    second = mt.minimize(deck, max_evals=4, **options | {"objectives": {"cost": "max"}})
    assert first.folder.is_dir()
    assert "folder" not in second


def test_another_runs_failures_leave_a_new_one_its_folders(tmp_path):
    deck = deck_of(tmp_path, "echo FATAL {{width}}; exit 2")
    for number in range(MOST_FAILED):
        (tmp_path / "runs" / f"failed-{number}").mkdir(parents=True)
    (error,) = mt.minimize(deck, [0.5], max_evals=1, **GOAL).history.error
    assert "standard output ends: FATAL 0.5" in error
    assert Path(error.split("; see ")[1]).is_dir()


def test_a_file_left_by_a_run_by_hand_is_not_shared(tmp_path):
    (tmp_path / "out.txt").write_text("mine")
    (tmp_path / "helper.sh").write_text("unit=1")
    (tmp_path / "sim.sh").write_text(
        '. "$(dirname "$0")/helper.sh"; echo "cost = $1$unit" >$2; cat $2'
    )
    deck = mt.Deck("sh sim.sh {{width}} out.txt", folder=tmp_path, scratch="runs")
    assert deck({"width": 7}) == {"cost": 71}
    assert (tmp_path / "out.txt").read_text() == "mine"


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (24.0, "24.0"),
        (24, "24"),
        (1e-5, "1.0e-05"),
        (-3e20, "-3.0e+20"),
        (-2.3456789012345678e-105, "-2.34567890123e-105"),
        (True, "true"),
    ],
)
def test_a_value_is_spelt_as_any_program_reads_it(value, text):
    assert Template("{{v}}", "a test").filled({"v": value}) == text


@pytest.mark.parametrize(
    ("form", "bounds"),
    [
        ("6.2f", (0, 1)),
        (".4g", (0.2, 0.9)),
        (".0e", (0.0123, 0.987)),
        (".1e", mt.Real(1 / 3e5, 0.9, log=True)),
        ("", mt.Real(1 / 3e5, 0.9, log=True)),
        ("", (-1 / 3, 1)),
    ],
)
def test_a_run_records_the_values_that_a_format_wrote(form, bounds, tmp_path):
    deck = deck_of(tmp_path, f"echo cost = {{{{width:{form}}}}}, full = {{{{width}}}}")
    options = GOAL | {"bounds": {"width": bounds}, "journal": tmp_path / "j"}
    mt.minimize(deck, {"width": 0.512345}, max_evals=6, **options)
    history = mt.minimize(deck, {"width": 0.512345}, max_evals=14, **options).history
    assert history.f.tolist() == history.x[:, 0].tolist() == history.outputs["full"].tolist()
    assert len(set(history.f)) == len(history) > 5
    assert history.f.min() >= (bounds.lower if isinstance(bounds, mt.Real) else bounds[0])


def test_significant_digits_keep_their_resolution_near_0(tmp_path):
    deck = deck_of(tmp_path, "echo cost = {{width:10.4e}}")
    assert mt.minimize(deck, [1.2345e-9], max_evals=1, **GOAL).fun == 1.2345e-9


@pytest.mark.parametrize(
    "options",
    [
        {"bounds": {"width": (1e-6, 2e-5)}},
        {"bounds": {"width": mt.Real(1e-6, 1, log=True)}},
        {"granularity": 5e-4},
        {"bounds": {"width": (1 / 3, 1 / 3)}},
        {"bounds": {"width": mt.Choice([0.5, 0.0625])}},
    ],
)
def test_a_format_with_too_few_digits_is_refused(options, tmp_path):
    with pytest.raises(ValueError, match=r"line 1: .* has too few digits"):
        mt.minimize(deck_of(tmp_path, "echo cost = {{width:.3f}}"), **GOAL | options)


@pytest.mark.parametrize(
    ("script", "rules", "words"),
    [
        ("echo cost = {{width}}", {"mass": {"file": "m.log"}}, "the program wrote no m.log"),
        ("echo cost = {{width}}", {"mass": {"pattern": "kg (.*)"}}, "matches nothing"),
    ],
)
def test_a_likely_mistake_in_a_deck_gets_a_warning(script, rules, words, tmp_path):
    with pytest.warns(UserWarning, match=words):
        mt.minimize(deck_of(tmp_path, script, read=rules), max_evals=1, **GOAL)


@pytest.mark.filterwarnings("error")
def test_a_journal_notices_a_changed_deck(tmp_path):
    (tmp_path / "models").mkdir()
    (tmp_path / "models" / "a.lib").write_text("1")

    def run(budget, script="echo cost = {{width}}"):
        deck = deck_of(tmp_path, script, files="models")
        mt.minimize(deck, max_evals=budget, journal=tmp_path / "j", **GOAL)

    run(1)
    run(2)  # The template is newer, but the same.
    (tmp_path / "models" / "a.lib").write_text("2")
    with pytest.warns(UserWarning, match="since the last result in j: models, sim.sh"):
        run(3, "echo cost = 1{{width}}")
    run(4, "echo cost = 1{{width}}")


def test_a_new_limit_finds_its_output_in_any_letter_case(tmp_path):
    deck = deck_of(tmp_path, "echo cost = -{{width}}, Temp = {{width}}")
    options = GOAL | {"journal": tmp_path / "j", "max_evals": 4, "x0": [[0], [0.3], [0.6], [1]]}
    mt.minimize(deck, **options)
    assert mt.minimize(deck, constraints=["temp <= 0.5"], **options).fun == -0.3
    with (
        pytest.warns(UserWarning, match="none of the journal's 4 results has 'drift'"),
        pytest.raises(ValueError, match="no result has the output 'drift'"),
    ):
        mt.minimize(deck, constraints=["drift <= 1"], **options)
