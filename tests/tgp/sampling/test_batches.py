"""Jobs of any sizes, on a CPU's batches and an accelerator's."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mads_tgp_jax.tgp.device import float64
from mads_tgp_jax.tgp.sampling import ahead
from mads_tgp_jax.tgp.sampling.batches import DeviceTable
from mads_tgp_jax.tgp.trees.arrays import padded_rows

ROWS = np.random.default_rng(0).normal(size=(24, 7))


def described(numbers, *leaves):
    total = sum(leaf.y.sum() for leaf in leaves)
    return jnp.array(
        [len(leaves[0].y), sum(leaf.real.sum() for leaf in leaves), numbers[0] * total]
    )


@pytest.mark.parametrize("is_wide", [False, True])
def test_each_job_runs_at_the_smallest_size_that_holds_it(is_wide, request):
    if is_wide:
        request.getfixturevalue("wide")
    jobs = [[range(9), []], [[], []], [[5, 0], []], [range(4, 12), []], [range(2), range(19, 24)]]
    jobs += [[range(20, 24), []]] * 140
    rows = padded_rows([leaf for job in jobs for leaf in job]).reshape(len(jobs), 2, -1)
    numbers = np.arange(1.0, len(jobs) + 1)[:, None]
    with float64():
        got = DeviceTable(ROWS, 3, (4, 8, 24)).map(described, numbers, rows, 3)
    assert got[:, :2].tolist() == [[24, 9], [4, 0], [4, 2], [8, 8], [8, 7], *[[4, 4]] * 140]
    sums = [ROWS[[*first, *second], 3].sum() for first, second in jobs]
    np.testing.assert_allclose(got[:, 2], numbers[:, 0] * sums)


def test_a_job_that_is_expected_compiles_once_and_in_another_thread(monkeypatch):
    monkeypatch.setattr(ahead, "has_spare_core", lambda: True)
    threads = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration") and "over_jobs" in details["fun_name"]:
            threads.append(threading.current_thread())

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        with float64():
            table = DeviceTable(ROWS, 3, (7,))
            table.expect(described, 1, 5)
            (got,) = table.map(described, np.array([[2.0]]), np.arange(5)[None, None], 3)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert got.tolist() == pytest.approx([7, 5, 2 * ROWS[:5, 3].sum()])
    assert len(threads) == 1
    assert threads[0] is not threading.current_thread()
