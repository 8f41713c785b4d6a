"""`mads-tgp run`."""

import argparse
from dataclasses import replace

from mads_tgp_jax.api.minimize import run_to_the_end
from mads_tgp_jax.blackbox.function import AmbiguousOutputError
from mads_tgp_jax.blackbox.workers import Workers
from mads_tgp_jax.cli.messages import Exit, conclude, notice, result_in
from mads_tgp_jax.cli.problems import is_problem_file, run_problem
from mads_tgp_jax.engine.opening import open_study
from mads_tgp_jax.engine.study import Study
from mads_tgp_jax.nomad.parameters import ParameterFile
from mads_tgp_jax.problem.evaluation import Record
from mads_tgp_jax.search.guard import SurrogateError
from mads_tgp_jax.search.methods import DEFAULT_METHOD


def run(args: argparse.Namespace) -> Exit:
    """optimize the program of a problem file or of NOMAD's parameter file, or resume that run"""
    if is_problem_file(args.parameters):
        return run_problem(args)
    args.method = args.method or DEFAULT_METHOD
    names: tuple[str, ...] = ("timeout", "seed", "max_evals", "method", "noisy", "output_line")
    names += ("solution_outputs", "equality_tolerance", "same_deck")
    flags = {name: getattr(args, name) for name in names}
    parameters = ParameterFile(args.parameters, **flags)
    outputs, journal = parameters.outputs, args.journal or parameters.journal
    journal = None if args.no_journal else journal
    options = replace(parameters.options, journal=str(journal) if journal else None)
    count = args.workers or parameters.workers
    workers = Workers(parameters.simulator, count, None, options.problem, cheap=parameters.cheap)
    study = open_study(
        options, identity=parameters.identity, deck=parameters.simulator.fingerprint()
    )
    try:
        outputs.begin(study.ledger.true, _solutions(study, study.best))
    except BaseException:
        study.close()
        raise
    for text in parameters.notices:
        notice(text)
    if journal and study.records:
        notice(f"resuming after the {len(study.records)} evaluations in {journal}")
    explained = False

    def after_each() -> bool:
        nonlocal explained
        record, limit = study.records[-1], parameters.max_iterations
        if record.cheap:  # NOMAD's files hold only true evaluations.
            return False
        line = outputs.add(record, _solutions(study, study.best))
        if line and not (args.quiet or args.json):
            print(line, flush=True)
        if record.outcome.error and not explained:
            explained = True
            number = len(study.records)
            notice(f"evaluation {number} failed, and the run goes on: {record.outcome.error}")
        return limit is not None and record.iteration > limit

    try:
        result = run_to_the_end(study, workers, after_each, progress=False)
    except AmbiguousOutputError:
        if journal and journal.read_bytes().count(b"\n") == 1:  # It would refuse --output-line.
            journal.unlink()
        raise
    except (OSError, SurrogateError, SystemExit) as error:
        result = result_in(error)
    outputs.write_solution(_solutions(study, study.answer().record))
    return conclude(result, journal, args.json)


def _solutions(study: Study, best: Record | None) -> list[Record]:
    return sorted(study.incumbents.front, key=lambda r: tuple(r.outcome.f)) or (
        [best] if best else []
    )
