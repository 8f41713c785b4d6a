"""`TreedGP` as a user meets it."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import mads_tgp_jax as mt
from mads_tgp_jax.tgp.model import fit_together
from mads_tgp_jax.tgp.tree import Split

RNG = np.random.default_rng(0)
X, NEW = RNG.random((30, 2)), RNG.random((200, 2))


def smooth(x):
    return np.sin(4 * x[:, 0]) + x[:, 1] ** 2


def cliff(x):
    return smooth(x) + 3 * (x[:, 1] > 0.5)


def rmse(posterior, truth, points=NEW):
    return np.sqrt(np.mean((posterior.predict(points)[0] - truth(points)) ** 2))


def test_a_smooth_function_is_interpolated():
    posterior = mt.TreedGP().fit(X, smooth(X))
    mean, variance = posterior.predict(NEW)
    assert (type(mean), mean.dtype, variance.shape) == (np.ndarray, np.float64, (200,))
    assert rmse(posterior, smooth) < 0.01
    assert np.mean(np.abs(mean - smooth(NEW)) < 2 * np.sqrt(variance)) > 0.8


def test_the_nugget_learns_the_noise():
    posterior = mt.TreedGP().fit(X, smooth(X) + np.random.default_rng(1).normal(0, 0.2, 30))
    noise = posterior.predict(NEW, noise=True)[1] - posterior.predict(NEW)[1]
    assert np.sqrt(noise.mean()) == pytest.approx(0.2, rel=0.35)


def test_the_tree_finds_a_cliff_that_a_plain_gp_smears():
    treed, plain = (mt.TreedGP(max_leaves=k).fit(X, cliff(X)) for k in (16, 1))
    away = NEW[np.abs(NEW[:, 1] - 0.5) > 0.1]
    assert rmse(treed, cliff, away) < rmse(plain, cliff, away) / 3
    assert all(tree.axis == 1 and abs(tree.value - 0.5) < 0.1 for tree in treed._trees)


def test_the_seed_decides_the_fit():
    first, again, other = (mt.TreedGP().fit(X, smooth(X), seed).predict(NEW) for seed in (3, 3, 4))
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)


def test_chains_carry_over():
    rng, hasty = np.random.default_rng(0), mt.TreedGP(burn_in=1, draws=4, thin=1)
    previous = fit_together(mt.TreedGP(), [(X[:-1], cliff(X[:-1]))], 30, rng)
    (warm,), (cold,) = (fit_together(hasty, [(X, cliff(X))], 30, rng, p) for p in (previous, None))
    assert all(isinstance(tree, Split) and tree.axis == 1 for tree in warm._trees)
    away = NEW[np.abs(NEW[:, 1] - 0.5) > 0.1]
    assert rmse(warm, cliff, away) < rmse(cold, cliff, away) / 3


def test_nothing_compiles_once_a_padded_size_has_been_seen():
    compiled = []

    def listen(event, seconds, **details):
        compiled.extend([details] * event.endswith("backend_compile_duration"))

    def work(p, m, seed):
        posterior = mt.TreedGP(draws=20).fit(X[:p], cliff(X[:p]), seed)
        posterior.predict(NEW[:m])
        posterior.expected_improvement(NEW[:m])
        posterior.variance_reduction(NEW[:m])

        def fun(x):
            return (np.nan if x[1] > 0.8 else cliff(x[None])[0]), [float(x[0] > 0.9), x[1] - 0.7]

        mt.minimize(fun, bounds=[(0, 1)] * 2, max_evals=m, seed=seed)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        work(25, 70, seed=0)
        assert compiled
        compiled.clear()
        work(30, 130, seed=1)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not compiled


def test_a_prior_is_a_numpyro_model():
    def noisy(n_inputs):
        scale = numpyro.sample("scale", dist.HalfNormal(1.0), infer={"shared": True})
        numpyro.sample("lengthscale", dist.Uniform(jnp.zeros(n_inputs), scale))
        numpyro.sample("nugget", dist.Uniform(5.0, 6.0))

    posterior = mt.TreedGP(prior=noisy).fit(X, smooth(X))
    assert np.all(np.abs(posterior._draws.hyper.nugget - 5.5) <= 0.5 + 1e-9)
    assert rmse(posterior, smooth) > 0.05


@pytest.mark.parametrize("level", [0.0, -7.5])
def test_a_constant_response(level):
    posterior = mt.TreedGP().fit(X, np.full(30, level))
    np.testing.assert_array_equal(posterior.predict(NEW), [[level] * 200, [0] * 200])
    assert not posterior.expected_improvement(NEW).any()
    assert posterior.expected_improvement(NEW[0], f_min=level + 2).tolist() == [2]


@pytest.mark.parametrize("size", [1e-9, 1e9])
def test_units_do_not_matter(size):
    scale = np.array([size, 1 / size])
    posterior = mt.TreedGP().fit(X * scale, size * smooth(X))
    assert rmse(posterior, lambda x: size * smooth(x / scale), NEW * scale) < 0.01 * size


def test_repeated_rows_and_a_constant_column():
    x = np.column_stack([np.tile(X[:15, 0], 2), np.full(30, 4.0)])
    posterior = mt.TreedGP().fit(x.tolist(), np.sin(4 * x[:, :1]))
    inside = NEW[(NEW[:, 0] > x[:, 0].min()) & (NEW[:, 0] < x[:, 0].max())]
    assert rmse(posterior, lambda x: np.sin(4 * x[:, 0]), inside) < 0.01


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: mt.TreedGP(kernel="rbf"), "kernel must be one of"),
        (lambda: mt.TreedGP(prior="flat"), "prior"),
        (lambda: mt.TreedGP(draws=0), "draws"),
        (lambda: mt.TreedGP(tree_prior=lambda depth: 1.5), "tree_prior"),
        (lambda: mt.TreedGP().fit(X, np.ones(29)), "30 rows"),
        (lambda: mt.TreedGP().fit([[0.0], [np.nan]], [0, 1]), "X has NaN or infinity in row 1"),
        (lambda: mt.TreedGP().fit([], []), "X must have"),
        (lambda: mt.TreedGP().fit(np.ones(2001), np.ones(2001)), "at most 2000"),
        (lambda: mt.TreedGP().fit(X, smooth(X)).predict(np.ones((4, 3))), "2 columns"),
        (lambda: mt.TreedGP(prior=lambda n: None).fit(X, smooth(X)), "no site 'lengthscale'"),
    ],
)
def test_bad_input_names_its_cause(call, words):
    with pytest.raises(ValueError, match=words):
        call()
