"""With JAX_PLATFORMS=cuda, JAX has no backend named "cpu"."""

import sys

import jax
import numpy as np
import pytest

import mads_tgp_jax as mt
from mads_tgp_jax.cli import main
from mads_tgp_jax.report import fragment, run_of_journal
from mads_tgp_jax.tgp.device import has_cpu

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def _no_cpu_backend(monkeypatch):
    """The default device plays the GPU.

    The literal "cpu" is interned and a device's `platform` is not, so that still finds its devices.
    """

    def refusing(real):
        def devices(*arguments, **named):
            if any(own is sys.intern("cpu") for own in (*arguments, *named.values())):
                raise RuntimeError("Unknown backend cpu. Available backends are ['cuda']")
            return real(*arguments, **named)

        return devices

    for name in ("devices", "local_devices"):
        monkeypatch.setattr(jax, name, refusing(getattr(jax, name)))
    assert not has_cpu()


def bowl(x):
    return float(np.sum((x - [0.3, -0.7]) ** 2))


@pytest.mark.parametrize("method", ["hybrid", "tgp"])
def test_a_search_uses_its_surrogate(method):
    options = {"method": method, "acquisition": lambda mean, deviation: -mean[0]}
    result = mt.minimize(bowl, bounds=[(-2, 2)] * 2, max_evals=14, **options)
    assert "acquisition" in result.history.step


def test_a_result_and_its_report_fit_their_models(tmp_path):
    options = {"method": "mads", "n_initial": 25, "max_evals": 30, "journal": tmp_path / "j"}
    result = mt.minimize(bowl, bounds=[(-2, 2)] * 2, **options)
    posterior = result.surrogate(model=mt.TreedGP(max_leaves=1, draws=4))
    np.testing.assert_allclose(posterior.predict(result.history.x)[0], result.history.f, atol=0.5)
    assert "No surrogate could be fitted" not in fragment(run_of_journal(tmp_path / "j"))


def test_the_bench_compares_with_the_first_device(capsys):
    assert main(["bench", "--points", "30", "--sweep", "600"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert [float(cell) for cell in lines[2].split()[-2:]] == [0, 0]
    assert "no CPU backend" in lines[-1]
