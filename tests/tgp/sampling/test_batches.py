"""Jobs of any sizes, on a CPU's batches and an accelerator's."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mads_tgp_jax.tgp.device import float64
from mads_tgp_jax.tgp.sampling import ahead
from mads_tgp_jax.tgp.sampling.batches import Job, Table

ROWS = np.random.default_rng(0).normal(size=(24, 7))


def described(numbers, *leaves):
    total = sum(leaf.y.sum() for leaf in leaves)
    return jnp.array(
        [len(leaves[0].y), sum(leaf.real.sum() for leaf in leaves), numbers[0] * total]
    )


@pytest.mark.parametrize("side_by_side", [False, True])
def test_each_job_runs_at_the_smallest_size_that_holds_it(side_by_side):
    nothing = np.empty(0, dtype=int)
    leaves = [[np.arange(9)], [nothing], [np.array([5, 0])], [np.arange(4, 12)]]
    leaves += [[np.arange(2), np.arange(19, 24)], *[[np.arange(20, 24)]] * 40]
    with float64():
        jobs = [Job(np.array([i + 1.0]), rows) for i, rows in enumerate(leaves)]
        got = np.array(Table(ROWS, 3, (4, 8, 24), side_by_side).map(described, jobs))
    assert got[:, :2].tolist() == [[24, 9], [4, 0], [4, 2], [8, 8], [8, 7], *[[4, 4]] * 40]
    sums = [(i + 1) * ROWS[np.concatenate(rows), 3].sum() for i, rows in enumerate(leaves)]
    np.testing.assert_allclose(got[:, 2], sums)


def test_a_job_that_is_expected_compiles_once_and_in_another_thread(monkeypatch):
    monkeypatch.setattr(ahead, "has_spare_core", lambda: True)
    threads = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration") and "over_jobs" in details["fun_name"]:
            threads.append(threading.current_thread())

    job = Job(np.array([2.0]), [np.arange(5)])
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        with float64():
            table = Table(ROWS, 3, (7,), False)
            table.expect(described, job)
            (got,) = table.map(described, [job])
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert got.tolist() == pytest.approx([7, 5, 2 * ROWS[:5, 3].sum()])
    assert len(threads) == 1
    assert threads[0] is not threading.current_thread()
