"""`mads-tgp run`."""

import argparse
from dataclasses import replace

from mads_tgp_jax.blackbox.workers import Workers
from mads_tgp_jax.cli.messages import Exit, conclude, describe, notice
from mads_tgp_jax.engine.core import Core
from mads_tgp_jax.engine.loop import Loop
from mads_tgp_jax.nomad.parameters import Parameters


def run(args: argparse.Namespace) -> Exit:
    """optimize the program that a NOMAD parameter file describes, or resume that run"""
    flags = {name: getattr(args, name) for name in ("timeout", "seed", "max_evals", "method")}
    parameters = Parameters(args.parameters, **flags)
    outputs, journal = parameters.outputs, args.journal or parameters.journal
    journal = None if args.no_journal else journal
    workers = Workers(parameters.simulator, args.workers or parameters.workers, None)
    core = Core(
        replace(parameters.options, journal=str(journal) if journal else None), parameters.identity
    )
    try:
        outputs.begin(core.entries, core.best)
    except BaseException:
        core.close()
        raise
    for text in parameters.notices:
        notice(text)
    if journal and core.entries:
        notice(f"resuming after the {len(core.entries)} evaluations in {journal}")
        for name in parameters.simulator.changed_since(journal.stat().st_mtime):
            notice(f"{name} is newer than the journal: if its outputs changed, use another journal")
    explained = False

    def after_each() -> bool:
        nonlocal explained
        entry, limit = core.entries[-1], parameters.max_iterations
        line = outputs.add(entry, core.best)
        if line and not (args.quiet or args.json):
            print(line, flush=True)
        if entry.outcome.error and not explained:
            explained = True
            notice(
                f"evaluation {len(core.entries)} failed, and the run goes on: {entry.outcome.error}"
            )
        return limit is not None and entry.iteration > limit

    try:
        result = Loop(core, workers, after_each, progress=False).run()
    except OSError as error:
        notice(f"error: {describe(error)}")
        result = vars(error)["result"]
    return conclude(result, journal, args.json)
