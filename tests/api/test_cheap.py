"""A cheap simulator beside the true one."""

import numpy as np
import pytest
from nomad_files import program, write

import mads_tgp_jax as mt
from mads_tgp_jax.cli import main
from mads_tgp_jax.search.hybrid.bayesian.cokriging import scale_factor

SQUARE = [(0, 1), (0, 1)]


def truth(x):
    """Among its ripples, the least value is -2 at (0.7, 0.2)."""
    z = x - [0.7, 0.2]
    return 3 * z @ z - np.cos(14 * z).sum()


def coarse(x):
    return 0.7 * truth(x + 0.01) - 5 + x[0]  # It is always lower than any true value.


@pytest.mark.slow
def test_a_good_one_finds_what_the_truth_alone_cannot():
    """With it, over nine runs in ten find the floor. Without it, one in five does."""

    def share_solved(runs, **options):
        options |= {"bounds": SQUARE, "max_evals": 16, "target": -1.98}
        values = np.array([mt.minimize(truth, seed=seed, **options).fun for seed in range(runs)])
        assert values.min() >= -2
        return np.mean(values <= -1.98)

    assert share_solved(7, cheap=coarse, cheap_cost=0.02) > 0.57 > share_solved(9)


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 2])
def test_the_budget_the_history_and_the_journal_tell_the_two_apart(workers, tmp_path):
    options = {"bounds": SQUARE, "cheap": coarse, "cheap_cost": 0.1, "journal": tmp_path / "j"}
    first = mt.minimize(truth, max_evals=8, workers=workers, **options)
    result = mt.minimize(truth, max_evals=14, workers=workers, **options)
    history = mt.History.from_journal(tmp_path / "j")
    assert history.x[: len(first.history)].tolist() == first.history.x.tolist()
    assert history.f.tolist() == [
        (coarse if c else truth)(x) for x, c in zip(history.x, history.cheap, strict=True)
    ]
    assert 13 < result.cost == pytest.approx(result.nfev + 0.1 * history.cheap.sum())
    assert result.cost <= 14
    assert result.fun == history.f[~history.cheap].min() == history.front.f[0]
    assert not history.replicate.any()
    assert "cheap" in [line.get_label() for line in mt.plot.progress(result).lines]
    history.to_csv(tmp_path / "h.csv")
    for known in (result, tmp_path / "j", tmp_path / "h.csv"):
        assert mt.Optimizer(bounds=SQUARE, method="mads", known=known).result().fun == result.fun
    assert main(["report", str(tmp_path / "j")]) == 0
    assert f"f = {result.fun:.10g} at" in (tmp_path / "j.html").read_text("utf-8")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the first")
@pytest.mark.parametrize(
    "cheap", [lambda x: None, lambda x: 1.0, lambda x: None if x[0] > 0.5 else x @ x - x[0] * 1.4]
)
def test_one_that_fails_or_says_nothing_costs_little(cheap):
    def bowl(x):
        return (x[0] - 0.7) ** 2 + (x[1] - 0.2) ** 2

    result = mt.minimize(bowl, bounds=SQUARE, cheap=cheap, cheap_cost=0.05, max_evals=30)
    assert result.fun < 1e-4
    assert result.nfev >= 24


@pytest.mark.slow
def test_one_that_agrees_at_first_and_then_misleads_is_no_longer_paid():
    calls = []

    def misleading(x):
        """It is right at the true design, and promises much at all others."""
        is_paired = any((x == known).all() for known in calls[:4])
        return truth(x) if is_paired else -50 * np.sin(40 * x).sum() ** 2

    def fun(x):
        calls.append(x)
        return truth(x)

    result = mt.minimize(fun, bounds=SQUARE, cheap=misleading, cheap_cost=0.05, max_evals=30)
    steps = list(result.history.step)
    assert "cheap design" in steps
    assert steps[len(steps) * 2 // 3 :].count("cheap") <= 4
    assert result.nfev >= 26


def test_trust_is_earned():
    rng = np.random.default_rng(0)
    u = rng.random((12, 2))
    true = np.sin(9 * u[:, 0]) * np.cos(7 * u[:, 1])
    assert scale_factor(true / 40 + u[:, 0] / 10 + 3, true, u) == pytest.approx(40, rel=0.05)
    assert scale_factor(true + 3 + 0.01 * rng.normal(size=12), true, u) == 1
    assert np.mean([scale_factor(rng.normal(size=12), true, u) > 0 for _ in range(200)]) < 0.03


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"cheap_cost": None}, "give both"),
        ({"cheap_cost": 20}, "under 1"),
        ({"method": "mads"}, "no use for cheap"),
        ({"noisy": True}, "with noisy"),
    ],
)
def test_what_cannot_use_it_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        mt.minimize(
            pytest.fail, bounds=SQUARE, **{"cheap": pytest.fail, "cheap_cost": 0.1} | options
        )
    with pytest.raises(TypeError, match="ask and tell cannot use cheap"):
        mt.Optimizer(bounds=SQUARE, cheap_cost=0.1)


@pytest.mark.slow
def test_nomads_surrogate_program(folder, capsys):
    (folder / "rough.sh").write_text((folder / "bb.sh").read_text().replace("+ $3", "+ $3 - 100"))
    (folder / "rough.sh").chmod(0o755)
    lines = (
        "SURROGATE_EXE rough.sh",
        "EVAL_SURROGATE_COST 10",
        "MAX_BB_EVAL 12",
        "HISTORY_FILE h.txt",
    )
    assert main(["run", str(write(folder, *lines)), "--quiet"]) == 0
    history = mt.History.from_journal(folder / "param.3.journal.jsonl")
    assert np.nanmax(history.f[history.cheap]) < -40 < np.nanmin(history.f[~history.cheap])
    assert 11 < np.where(history.cheap, 0.1, 1).sum() <= 12 + 1e-9
    assert len((folder / "h.3.txt").read_text().splitlines()) == (~history.cheap).sum()
    program(folder, "echo 0 0 0")
    assert main(["run", str(folder / "param.txt"), "--no-journal", "--method=mads"]) == 0
    assert "SURROGATE_EXE is ignored" in capsys.readouterr().err


@pytest.mark.slow
def test_nomad_3_names_the_true_program_first_and_limits_the_calls(folder):
    (folder / "rough.sh").write_text("#!/bin/sh\necho 0 0 -100\n")
    (folder / "rough.sh").chmod(0o755)
    lines = "SGTE_EXE bb.sh rough.sh", "MAX_SGTE_EVAL 2", "MAX_BB_EVAL 7"
    assert main(["run", str(write(folder, *lines)), "--quiet"]) == 0
    history = mt.History.from_journal(folder / "param.3.journal.jsonl")
    assert history.f[history.cheap].tolist() == [-100, -100]


@pytest.mark.slow
def test_a_problem_file_with_a_cheap_deck(tmp_path):
    (tmp_path / "p.toml").write_text(
        "[variables]\nx = { lower = 0, upper = 1 }\n[goal]\nmaximize = 'y'\n"
        "[simulator]\ncommand = 'echo y = {{x}}'\n"
        "[cheap]\ncommand = 'echo y = 1{{x:.3f}}'\ncost = 0.1\n[run]\nmax_evals = 8\n"
    )
    result = mt.minimize(**mt.load_problem(tmp_path / "p.toml"))
    assert result.fun == 1 < result.history.f[result.history.cheap].min()
    assert list((tmp_path / "p.runs").rglob("kept-*")) == [result.folder]


@pytest.mark.slow
def test_a_treed_gp_of_two_fidelities(tmp_path):
    """Forrester's pair: five true points cannot show its dip, and with the cheap ones they do."""

    def true(x):
        return (6 * x - 2) ** 2 * np.sin(12 * x - 4)

    many, few, grid = np.linspace(0, 1, 21), np.array([0, 0.25, 0.4, 0.6, 1]), np.linspace(0, 1, 50)
    x = np.column_stack([np.repeat([0, 1], [21, 5]), np.append(many, few)])
    y = np.append(true(many) / 2 + 10 * (many - 0.5) - 5, true(few))
    model = mt.TreedGP(kernel="two fidelities")
    model.fit(x, y).save(tmp_path / "p.npz")
    posterior = mt.Posterior.load(tmp_path / "p.npz")
    mean, variance = posterior.predict(np.column_stack([np.ones(50), grid]))
    alone = mt.TreedGP().fit(few, true(few)).predict(grid)[0]
    assert np.std(mean - true(grid)) < 0.2 * np.std(alone - true(grid))
    assert np.mean(np.abs(mean - true(grid)) < 3 * variance**0.5 + 1e-3) > 0.9
    assert np.median(posterior.samples["rho"]) == pytest.approx(2, abs=0.3)
    least = posterior.best(np.column_stack([np.ones(50), grid])).points
    assert least[0, 1] == pytest.approx(0.757, abs=0.02)  # Cheap values are lower, and no bar.
    with pytest.raises(ValueError, match="first column"):
        model.fit(x[:, ::-1], y)


@pytest.mark.slow
def test_one_that_always_raises_gets_a_warning_and_ends_nothing():
    with pytest.warns(UserWarning, match="calls of cheap all failed.*ZeroDivisionError"):
        result = mt.minimize(
            truth, bounds=SQUARE, cheap=lambda x: 1 / 0, cheap_cost=0.05, max_evals=14
        )
    assert result.nfev == 13


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cheap", "words"),
    [
        (lambda x: (1.0, [2.0]), "cheap must return what fun does: the number of constraints"),
        (lambda x: "diverged", "cheap must return what fun does"),
        (lambda x: None, "calls of cheap all failed"),
    ],
)
def test_an_odd_result_gets_a_warning_even_in_a_short_run(cheap, words):
    with pytest.warns(UserWarning, match=words):
        result = mt.minimize(truth, bounds=SQUARE, cheap=cheap, cheap_cost=0.5, max_evals=8)
    assert result.success
    assert 0 < result.history.cheap.sum() < 8


def test_blocks_are_refused_beside_it():
    program = mt.Executable("true", block_size=2)
    with pytest.raises(ValueError, match="block_size"):
        mt.minimize(program, bounds=SQUARE, cheap=coarse, cheap_cost=0.1)
