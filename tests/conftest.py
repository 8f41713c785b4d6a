"""One compilation cache for all processes, and the groups of tests that count as slow."""

import gc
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
# Long runs whose parts have tests of their own, and further cases of slow tests.
# Only `make test-all` has them.
_EXTENDED = {
    "test_the_checks_pass_and_one_seed_gives_one_fit",
    "test_it_passes_scikit_learns_checks",
    "test_a_good_one_finds_what_the_truth_alone_cannot",
    "test_a_label_an_equality_and_two_objectives",
    "test_the_hunt_for_an_unrelaxable_flag[hybrid]",
    "test_a_surrogate_passes_over_unused_entries_of_rows",
    "test_everything_combines",
    "test_the_front_reaches_each_objectives_best[4-hybrid]",
    "test_a_dearer_label_wins_with_other_sizes",
    "test_the_designs_page",
    "test_the_optimizing_page",
    "test_batches_told_in_any_order[hybrid]",
    "test_log_scales_with_grids[hybrid]",
    "test_the_budget_the_history_and_the_journal_tell_the_two_apart[2]",
    "test_an_equality_a_range_and_a_surrogate_by_name",
    "test_one_variable[tgp]",
    "test_the_hunt_for_an_unrelaxable_flag[tgp]",
    "test_the_front_reaches_each_objectives_best[3-hybrid]",
    "test_objectives_that_agree_have_one_point[hybrid]",
    "test_the_treed_gps_add_to_the_front",
    "test_it_finds_the_two_of_thirty_variables_that_matter",
    "test_a_front_in_pieces_on_a_face_of_the_box",
    "test_a_campaign_from_no_sheet_to_the_optimum[hybrid]",
    "test_the_demo_shows_its_best_value[hs67]",
    "test_a_hundred_evaluations_upload_few_arrays",
    "test_blocks_of_leaves_give_what_one_matrix_gives[1]",
    "test_a_sweep_moves_at_most_three_times_its_inputs_and_outputs[True]",
    "test_trees_of_many_leaves_and_of_two_sizes_against_the_dense_version[5]",
    "test_no_points_give_empty_arrays[260]",
    "test_the_bench_compares_with_the_first_device",
    "test_any_model_serves_minimize[nuts-tgp-variance]",
    "test_the_nearest_point_of_a_sphere[options1]",
    "test_the_engineers_page",
    "test_the_researchers_page",
    "test_the_pure_functions[True]",
    "test_a_sweep_uses_all_devices_or_the_one_that_was_chosen[3]",
    "test_regressors_with_no_value_at_the_centre_and_of_any_size_give_least_squares",
    "test_a_mean_can_look_up_the_values_of_the_data",
    "test_nothing_compiles_once_a_padded_size_has_been_seen",
    "test_a_split_sends_a_subset_of_the_labels_each_way",
    "test_a_sweep_moves_at_most_three_times_its_inputs_and_outputs[False]",
    "test_paths_ask_a_kernel_in_the_datas_units_nothing_beyond_their_box",
    "test_the_hessian_of_the_mean",
    "test_basinhopping_steps_outside_and_the_runs_stay_inside[True]",
    "test_unused_variables_cost_the_descent_nothing",
    "test_no_batch_holds_the_same_experiment_twice[1]",
    "test_it_follows_the_edge_of_a_failure_or_a_penalty[1000000000000.0]",
    "test_a_small_grid_with_two_objectives_is_searched_to_the_end",
    "test_the_pure_function_under_jit_vmap_and_grad[True-1e-08]",
    "test_real_kills[3]",
    "test_nomads_surrogate_program",
    "test_an_equality_has_a_signed_multiplier",
    "test_unseen_curvature_widens_the_indices_intervals_and_moves_no_estimate",
}


def pytest_configure(config):
    """Most of the suite's time would go to compiling the same functions in each process."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # The workers already fill the cores.
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")  # pytest's stack is deep.
    gc.set_threshold(100_000, 50, 100)  # Tracing makes many objects.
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
        # The paper's method gets the API's other features from the engine, as the default does.
        is_repeat = item.nodeid.startswith("tests/api/") and "constrained_optimum" not in item.name
        if item.name in _EXTENDED or (method == "tgp" and is_repeat):
            item.add_marker(pytest.mark.extended)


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
