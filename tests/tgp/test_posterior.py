"""Diagnostics, files, and the pure function."""

import copy
import io
import json
import pickle
from dataclasses import replace
from pathlib import Path

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mads_tgp_jax as mt
from mads_tgp_jax.tgp.data import Dataset
from mads_tgp_jax.tgp.posterior import draws_of
from mads_tgp_jax.tgp.sampling.diagnostics import diagnose

FIXTURES = Path(__file__).parents[1] / "fixtures"
RNG = np.random.default_rng(0)
X, NEW = RNG.random((30, 2)) * [1, 100], RNG.random((40, 2)) * [1, 100]
Y = np.sin(4 * X[:, 0]) + 3 * (X[:, 1] > 50) + RNG.normal(0, 0.05, 30)


@pytest.fixture(scope="module")
def posterior():
    return mt.TreedGP().fit(X, Y)


def test_diagnostics_of_chains_with_known_behaviour():
    rng, means = np.random.default_rng(0), np.zeros((4, 2000, 4))
    for t in range(1, 2000):
        means[:, t, :3] = [0, 0.8, 0] * means[:, t - 1, :3] + rng.standard_normal((4, 3))
    means[0, :, 2] += 5
    r_hat, ess = diagnose(means)
    np.testing.assert_allclose(r_hat[[0, 1, 3]], 1, atol=0.02)
    np.testing.assert_allclose(ess[:2], [8000, 8000 * 0.2 / 1.8], rtol=0.25)
    assert r_hat[2] > 2


@pytest.mark.filterwarnings("error")
def test_an_ordinary_fit_does_not_warn():
    assert np.median(mt.TreedGP().fit(X, Y).diagnostics().r_hat) < 1.1


@pytest.mark.filterwarnings("error")
def test_plain_mcmc_runs_on_until_its_chains_agree():
    start = draws_of(mt.TreedGP(max_leaves=1).fit(X, Y))
    slow = mt.Posterior(replace(start, chains=[c._replace(step_size=0.02) for c in start.chains]))
    plain = mt.TreedGP(max_leaves=1, stacking=False)
    with pytest.warns(mt.ConvergenceWarning):
        replace(plain, max_thin=1).fit(X, Y, warm_start=slow)
    patient = replace(plain, max_thin=64).fit(X, Y, warm_start=slow)
    assert np.median(patient.diagnostics().r_hat) < 1.1


def test_a_pickled_posterior_comes_back_exact(posterior):
    for original in (posterior, posterior.astype("float32")):
        expected = original.predict(NEW)
        for again in (pickle.loads(pickle.dumps(original)), copy.deepcopy(original)):
            np.testing.assert_array_equal(again.predict(NEW), expected)


def test_a_pickle_holds_the_stored_format_and_names_no_inner_class(posterior, tmp_path):
    named = []

    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            named.append(f"{module}.{name}")
            return super().find_class(module, name)

    posterior.save(tmp_path / "fit")
    pickled = pickle.dumps(posterior)
    assert (tmp_path / "fit").read_bytes() in pickled
    Reader(io.BytesIO(pickled)).load()
    # Users' pickles hold these names, so they must stay.
    assert named == ["mads_tgp_jax.tgp.posterior.Posterior", "mads_tgp_jax.tgp.storage.from_bytes"]


def test_a_pickle_of_the_inner_classes_is_refused_with_the_way_to_upgrade(posterior, monkeypatch):
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr(mt.Posterior, "__reduce__", lambda p: (type(p), (draws_of(p),)))
        earlier_release.delattr(Dataset, "__reduce__")
        pickled = pickle.dumps(posterior)
    with pytest.raises(pickle.UnpicklingError, match=r"earlier release.*`save`"):
        pickle.loads(pickled)


def test_export_to_arviz(posterior):
    exported, means = (
        (groups := posterior.to_arviz(NEW)).posterior,
        groups.predictions["prediction"],
    )
    assert exported["lengthscale"].shape == (4, 50, posterior.most_probable_tree.n_leaves, 2)
    assert exported["variance_scale"].shape == (4, 50)
    np.testing.assert_allclose(means.mean(["chain", "draw"]), posterior.predict(NEW)[0])
    last = [chain.shared[0] for chain in draws_of(posterior).chains]
    np.testing.assert_allclose(np.log(exported["variance_scale"][:, -1]), last)


def test_a_saved_posterior_comes_back_whole(posterior, tmp_path):
    posterior.save(tmp_path / "fit")
    loaded = mt.Posterior.load(tmp_path / "fit")
    assert [path.name for path in tmp_path.iterdir()] == ["fit"]
    assert str(loaded.trees) == str(posterior.trees)
    for use in (
        lambda p: p.predict(NEW, noise=True),
        lambda p: p.diagnostics(),
        lambda p: mt.TreedGP().fit(X, Y, warm_start=p).predict(NEW),
    ):
        np.testing.assert_array_equal(use(loaded), use(posterior))


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_each_format_still_opens(version):
    loaded = mt.Posterior.load(FIXTURES / f"posterior_format_{version}.npz")
    expected = json.loads((FIXTURES / f"posterior_format_{version}.json").read_text())
    found = loaded.predict(expected["points"])  # At a data point the variance is mostly rounding.
    np.testing.assert_allclose(found, expected["prediction"], rtol=1e-6, atol=1e-13)
    assert str(loaded.most_probable_tree) == expected["tree"]
    assert mt.TreedGP().fit(X, Y, warm_start=loaded).most_probable_tree.root.axis == 1


@pytest.mark.parametrize("name", ["outlier", "student"])
def test_a_file_keeps_its_outliers_limits_and_noise_scales(name):
    loaded = mt.Posterior.load(FIXTURES / f"posterior_format_4_{name}.npz")
    expected = json.loads((FIXTURES / f"posterior_format_4_{name}.json").read_text())
    found = loaded.predict(expected["points"], noise=True)
    np.testing.assert_allclose(found, expected["prediction"], rtol=1e-3, atol=1e-10)
    assert list(loaded.outliers) == expected["outliers"]
    assert sorted(loaded.samples) == expected["sites"]


def test_a_file_keeps_its_outputs():
    """They were fitted to x[0] + 3·(x[1] > 0.5), and to sin(3·x[0])."""
    loaded = mt.Posterior.load(FIXTURES / "posterior_format_4_outputs.npz")
    assert (loaded.outputs, loaded.y.shape) == (["stress", "drift"], (24, 2))
    assert loaded.predict([0.4, 0.9])[0] == pytest.approx(np.array([[3.4, np.sin(1.2)]]), abs=0.01)


def test_the_functions_of_an_older_file_get_what_they_got_then():
    """That is log10 of an input, parted coordinates, and coefficients in the data's units."""
    functions = {
        "kernel": lambda u, v: jnp.exp(-((u[0] - v[0]) ** 2) * 8) + (u[1] == v[1]),
        "mean": lambda x: jnp.append(x, 1),
    }
    loaded = mt.Posterior.load(FIXTURES / "posterior_format_3_own.npz", **functions)
    expected = json.loads((FIXTURES / "posterior_format_3_own.json").read_text())
    for posterior in (loaded, pickle.loads(cloudpickle.dumps(loaded))):
        found = posterior.predict(expected["points"])
        np.testing.assert_allclose(found, expected["prediction"], 1e-6)


def test_files_that_cannot_be_read_say_why(posterior, tmp_path):
    path = tmp_path / "fit.npz"
    posterior.save(path)
    whole, arrays = path.read_bytes(), dict(np.load(path))
    for damaged in (b"", b"x,y\n1,2\n", whole[:2000], whole[:900] + b"?" * 9 + whole[909:]):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="not a saved posterior, or is damaged"):
            mt.Posterior.load(path)
    (table := tmp_path / "data.csv").write_text("x,y\n1,2\n")
    with pytest.raises(FileExistsError, match="not a saved posterior"):
        posterior.save(table)
    newer = json.dumps(json.loads(arrays["header"].tobytes()) | {"version": 5}).encode()
    for change, words in [
        ({"header": np.frombuffer(newer, np.uint8)}, "format 5.*upgrade"),
        ({"y": np.array([{}], dtype=object)}, "not a saved posterior"),
    ]:
        np.savez(path, **arrays | change)
        with pytest.raises(ValueError, match=words):
            mt.Posterior.load(path)


@pytest.mark.parametrize(("x64", "error"), [(True, 1e-8), (False, 5e-3)])
def test_the_pure_function_under_jit_vmap_and_grad(posterior, x64, error):
    with jax.enable_x64(x64):
        predict, pytree = posterior.to_jax()
        values = jax.jit(jax.vmap(predict, (None, 0)))(pytree, NEW)
        slopes = jax.jit(jax.vmap(jax.grad(lambda x: predict(pytree, x)[0])))(NEW)
        at_data = jax.grad(lambda x: predict(pytree, x, noise=True)[1].sum())(X)
    assert values[0].dtype == (np.float64 if x64 else np.float32)
    np.testing.assert_allclose(values, posterior.predict(NEW), atol=error)
    np.testing.assert_allclose(slopes, posterior.mean_gradient(NEW), atol=10 * error)
    assert np.isfinite(at_data).all()


def test_float32_stays_close_even_with_a_tiny_nugget():
    exact = mt.TreedGP().fit(X, np.sin(4 * X[:, 0]) + X[:, 1] / 100)
    single = exact.astype("float32")
    assert not np.array_equal(single.predict(NEW), exact.predict(NEW))
    np.testing.assert_allclose(single.predict(NEW), exact.predict(NEW), atol=0.03)
    for name in ("expected_improvement", "variance_reduction", "sample"):
        np.testing.assert_allclose(getattr(single, name)(NEW), getattr(exact, name)(NEW), atol=0.03)
    np.testing.assert_allclose(single.quantiles(NEW, 0.9), exact.quantiles(NEW, 0.9), atol=0.05)


def test_a_long_sweep_shows_its_progress(posterior, capsys):
    posterior.predict(np.tile(NEW, (50, 1)), progress=True)
    assert "2.00k/2.00k" in capsys.readouterr().err
