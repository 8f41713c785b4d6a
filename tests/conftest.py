"""One compilation cache for all processes, and the groups of tests that count as slow."""

import os
import shutil
import signal
import tempfile

import pytest

_SLOW_PATHS = (
    "tests/tgp/",
    "tests/search/hybrid/bayesian/test_surrogate",
    "tests/search/hybrid/test_method.py",
    "tests/search/hybrid/test_noise.py",
    "tests/test_docs.py",
)


def pytest_configure(config):
    """Most of the suite's time would go to compiling the same functions in each process."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # The workers already fill the cores.
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp()
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Whatever fits a treed GP is slow, as it compiles first."""
    for item in items:
        method = item.callspec.params.get("method") if hasattr(item, "callspec") else None
        fits = method in ("hybrid", "tgp") or "posterior" in item.fixturenames
        if fits or item.nodeid.startswith(_SLOW_PATHS):
            item.add_marker(pytest.mark.slow)


@pytest.fixture
def default_signals():
    """A background job ignores Ctrl-C, and nohup ignores SIGHUP. A child process inherits that."""
    handlers = {
        signal.SIGINT: signal.default_int_handler,
        signal.SIGTERM: signal.SIG_DFL,
        signal.SIGHUP: signal.SIG_DFL,
    }
    before = {number: signal.signal(number, handler) for number, handler in handlers.items()}
    yield
    for number, handler in before.items():
        signal.signal(number, handler)


@pytest.fixture
def folder(tmp_path):
    """A folder with the program of the problem in `nomad_files`."""
    from nomad_files import PROGRAM

    folder = tmp_path / "mes études"
    folder.mkdir()
    (folder / "bb.sh").write_text(PROGRAM)
    (folder / "bb.sh").chmod(0o755)
    return folder


@pytest.fixture
def without_treed_gps(monkeypatch):
    """They are fitted afresh in each process, so only a run without them can be the same."""
    monkeypatch.setattr("mads_tgp_jax.search.hybrid.bayesian.data.trainings", lambda *_: {})


@pytest.fixture
def wide(monkeypatch):
    """The CPU runs an accelerator's layout, for a card of 256 MB."""
    monkeypatch.setattr("mads_tgp_jax.tgp.device.is_accelerator", lambda device: True)
    monkeypatch.setattr("mads_tgp_jax.tgp.device._memory", lambda device: 2**28)
