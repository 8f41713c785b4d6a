"""Probabilities, rare events, contours, chunks and several outputs."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import dask.array as da
import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats

import mads_tgp_jax as mt
from mads_tgp_jax.tgp.draws import Outliers
from mads_tgp_jax.tgp.link import Link
from mads_tgp_jax.tgp.prediction import criteria, events
from mads_tgp_jax.tgp.uses import rare
from mads_tgp_jax.tgp.uses.distributions import quantiles_of
from mads_tgp_jax.tgp.uses.pool import Pool

RNG = np.random.default_rng(0)
X, NEW = RNG.random((30, 2)), RNG.random((3000, 2))


def simulate(x):
    stress = np.sin(4 * x[:, 0]) + x[:, 1] ** 2 + 3 * (x[:, 1] > 0.5)
    return pd.DataFrame({"stress": stress, "drift": x[:, 0] + x[:, 1]})


@pytest.fixture(scope="module")
def both():
    return mt.TreedGP().fit(X, simulate(X))


@pytest.mark.parametrize(
    "link",
    [
        Link(level=0.2, spread=1.5),
        Link(level=0.5, spread=0.0),
        Link.of(X[:, 0], False, 0.0, 1.0),
        Link.of(np.array([0.0, 0.5]), True, 0.0, 3.0),
    ],
)
def test_the_probability_is_the_share_of_responses_that_pass(link):
    means, deviations = np.array([[-1.0], [0.4], [0.5]]), np.array([[0.3], [1.0], [1e-9]])
    y = link(means + deviations * special.ndtri((np.arange(4000) + 0.5) / 4000))
    moments, limits = criteria.Moments(means, deviations**2, 0 * means), [-1, 0, 0.1, 0.7, 1, 3, 4]
    for above in [*limits, np.inf]:
        for below in [*limits, -np.inf]:
            passes = (y > above) & (y < below) if above < below else (y > above) | (y < below)
            with jax.enable_x64(True):
                found = events.chance(moments, link, events.Event(float(above), float(below)))
            assert float(found[0, 0]) == pytest.approx(passes.mean(), abs=5e-4), (above, below)


def test_beside_a_jump_it_inverts_the_quantiles(both):
    stress, gap = both["stress"], np.array([X[X[:, 1] <= 0.5, 1].max(), X[X[:, 1] > 0.5, 1].min()])
    point = [0.5, gap.mean()]
    for q in (0.1, 0.9):
        assert stress.probability(point, below=stress.quantiles(point, q)[0]) == pytest.approx(
            q, 1e-3
        )
    halfway = simulate(np.array([[0.5, 0.5]])).stress[0] + np.array([0.5, 2.5])
    assert stress.probability(point, *halfway) < 0.05  # A normal would put half its mass there.


def test_outputs_are_columns_and_their_limits_a_union(both, tmp_path):
    mean, variance = both.predict(NEW)
    assert np.median(np.abs(mean - simulate(NEW).to_numpy()), axis=0).max() < 0.05
    np.testing.assert_array_equal(variance[:, 1], both["drift"].predict(NEW)[1])
    assert [part.most_probable_tree.n_leaves for part in both] == [2, 1]
    stress, drift = both["stress"].probability(NEW, 2), both["drift"].probability(NEW, below=0.3)
    limits = {"above": {"stress": 2}, "below": {"drift": 0.3}}
    np.testing.assert_allclose(both.probability(NEW, **limits), stress + drift - stress * drift)
    both.save(tmp_path / "both.npz")
    for copy in (mt.Posterior.load(tmp_path / "both.npz"), pickle.loads(pickle.dumps(both))):
        assert copy.outputs == ["stress", "drift"]
        np.testing.assert_array_equal(copy.predict(NEW)[0], mean)
    with pytest.raises(ValueError, match=r"choose it, as in posterior\['stress'\]"):
        both.best(NEW)
    with pytest.raises(ValueError, match="give above by name"):
        both.probability(NEW, 2)
    with pytest.raises(KeyError, match="'strain' is not one of the outputs"):
        both.probability(NEW, {"strain": 2})
    with pytest.raises(ValueError, match="for the output 'drift', y has NaN or infinity in row 3"):
        mt.TreedGP().fit(X, simulate(X).assign(drift=lambda y: y.drift.mask(y.index == 3)))


def test_the_pure_probability_takes_a_traced_limit(both):
    def share(model, limit):
        return model.probability(NEW[:20], above={"stress": limit})

    level = both["stress"].predict(NEW[0])[0][0]
    found = jax.jit(share)(both.to_jax()[1], level)
    np.testing.assert_allclose(found, both["stress"].probability(NEW[:20], level), atol=1e-3)


def test_a_rare_event_of_a_plane_has_its_closed_form(both):
    inputs = {"x[0]": stats.norm(0.5, 0.05), "x[1]": stats.norm(0.5, 0.05)}
    risk = both.exceedance(inputs, above={"drift": 1 + 0.05 * 2**0.5 * stats.norm.isf(1e-6)})
    assert risk.probability == pytest.approx(1e-6, rel=0.1)
    assert 0.7e-6 < risk.interval[0] < risk.probability < risk.interval[1] < 1.4e-6


def test_the_interval_spans_the_gap_in_which_a_step_may_lie(both):
    low, high = X[X[:, 1] <= 0.5, 1].max(), X[X[:, 1] > 0.5, 1].min()
    risk = both["stress"].exceedance([0.4, (low, high)], above=2.5)
    assert risk.interval[0] < 0.25 < 0.75 < risk.interval[1]
    assert risk.sampling_error < 0.01


def test_a_table_has_the_interval_of_a_binomial(both):
    table = np.column_stack([t := np.linspace(0, 1, 200), t])  # The columns depend on each other.
    for risk in (both[1].exceedance(rows, 1.8) for rows in (table, iter(np.split(table, 4)))):
        assert (risk.probability, risk.mean) == pytest.approx((0.1, 0.1), abs=1e-3)
        assert risk.interval == pytest.approx(stats.beta(20.5, 180.5).interval(0.9), abs=5e-3)
    assert both[1].exceedance(table, 5).interval == pytest.approx((0, 0.0096), abs=2e-3)


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"x[0]": stats.norm()}, r"inputs lacks \['x\[1\]'\]"),
        ([stats.norm(0, -1), 0.5], r"inputs\[0\] must be a distribution of one number"),
        (stats.multivariate_normal([0, 0]), "give a table of samples"),
        ([stats.norm(), NEW[:, 0]], r"inputs\[1\] must be a \(lower, upper\) pair or a"),
        (NEW[:0], "no samples"),
    ],
)
def test_unclear_inputs_are_refused(both, inputs, message):
    with pytest.raises(ValueError, match=message):
        both["drift"].exceedance(inputs, above=1)


@pytest.mark.parametrize(
    ("margin", "n", "exact"),
    [
        (lambda u: np.abs(u[:, :2]).max(axis=1) - 5, 2, 4 * special.ndtr(-5)),
        (lambda u: u.sum(axis=1) / 30**0.5 - 4.75, 30, special.ndtr(-4.75)),
        (lambda u: 0.02 - np.abs(u - 1).max(axis=1), 3, np.ptp(special.ndtr([0.98, 1.02])) ** 3),
        # A slope leads away from this cliff.
        (lambda u: np.where(u[:, 0] > 4.75, 1, -2 - np.tanh(u[:, 0])), 5, special.ndtr(-4.75)),
    ],
    ids=["four modes", "many inputs", "an island", "a cliff"],
)
def test_importance_sampling_finds_a_rare_event(margin, n, exact):
    rng = np.random.default_rng(0)
    proposal = rare.proposal([lambda u: (1.0 * (margin(u) > 0), margin(u))], n, rng)
    u, logs = proposal.sample(2**15, rng)
    assert np.average(margin(u) > 0, weights=np.exp(logs)) == pytest.approx(exact, rel=0.2)


def test_numpyros_quantiles_are_scipys():
    unit = np.array([1e-9, 0.01, 0.3, 0.5, 0.9, 1 - 1e-9])
    for ours, theirs in [
        (dist.Weibull(2.0, 1.5), stats.weibull_min(1.5, scale=2)),
        (dist.Binomial(12, 0.3), stats.binom(12, 0.3)),
    ]:
        np.testing.assert_allclose(quantiles_of(ours, "x")(unit), theirs.ppf(unit), rtol=1e-4)


def test_a_pool_of_a_stream_gives_unbiased_sums():
    sizes, sums = np.random.default_rng(0).lognormal(0, 2, 5000), []
    for seed in range(100):
        pool = Pool(50, np.random.default_rng(seed))
        for part in np.split(sizes, 5):
            pool.add(part[:, None], part)
        rows, weights = pool.sample()
        sums.append(weights @ rows[:, 0])
    assert np.mean(sums) == pytest.approx(sizes.sum(), rel=0.05)


def test_a_batch_for_a_level_is_spread_along_its_contour(both):
    batch = both["stress"].next_points(
        iter(np.split(NEW, 3)), 4, level=2.2
    )  # Only the step passes.
    np.testing.assert_array_equal(NEW[pickle.loads(pickle.dumps(batch)).indices], batch)
    assert np.abs(batch[:, 1] - 0.5).max() < 0.15
    assert np.ptp(batch[:, 1]) > 0.01
    assert type(batch[1:]) is type(batch + 1) is np.ndarray


def test_a_failure_that_the_fit_left_out_is_checked_first(both):
    wrong = Outliers(np.array([30]), NEW[:1], np.array([9.0]), np.array([np.nan]))
    posterior = mt.Posterior(replace(both["drift"]._record, outliers=wrong))
    assert posterior.next_points(np.vstack([NEW, NEW[0] + 1e-5]), 2, above=5).indices[0] == 3000
    with pytest.warns(UserWarning, match=r"the rows \[30\] pass the limit"):
        posterior.exceedance(NEW[:200], above=5)


def test_points_that_were_run_come_last_and_none_twice(both):
    new = X[:2] + 1e-5
    batch = both.next_points(np.vstack([X, np.repeat(new, 3000, axis=0)]), 3)
    assert sorted(map(tuple, batch[:2])) == sorted(map(tuple, new))
    assert batch.indices[2] < len(X)


def test_chunks_give_the_answers_of_the_whole(both):
    stress, y, read = both["stress"], simulate(NEW).stress.to_numpy(), []
    lazy = da.from_array(NEW, chunks=(1000, 1)).map_blocks(lambda a: read.append(a.size) or a)
    read.clear()
    calls = [
        lambda x, y: both.predict(x)[1] if hasattr(x, "shape") else (v for _, v in both.predict(x)),
        lambda x, y: both.probability(x, {"stress": 2}),
        lambda x, y: stress.log_density(x, y),
    ]
    answers = [call(lazy, da.from_array(y, chunks=700)) for call in calls]
    assert not read
    for call, answer in zip(calls, answers, strict=True):
        whole, parts = call(NEW, y), call(iter(np.split(NEW, 3)), iter(np.split(y, 3)))
        np.testing.assert_allclose(answer.compute(), whole, atol=1e-8)
        np.testing.assert_allclose(np.concatenate(list(parts)), whole, atol=1e-8)
    assert stress.best(lazy, by="mean").indices == stress.predict(NEW)[0].argmin()
    with pytest.raises(ValueError, match="q must hold levels"):  # before any chunk is read
        stress.quantiles(iter([]), 2)
    with pytest.raises(ValueError, match="need a `reference`"):
        stress.variance_reduction(lazy)
    with ThreadPoolExecutor(2) as workers:
        spread = stress.probability(NEW, 2, executor=workers)
    np.testing.assert_allclose(spread, stress.probability(NEW, 2), atol=1e-8)
