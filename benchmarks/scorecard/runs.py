"""The scorecard's runs: those recorded in the repository, and those made here, which resume."""

import json
import os
from functools import partial
from pathlib import Path

from benchmarks.problems import suite
from benchmarks.resume import RESULTS, Results
from benchmarks.scorecard import ablation
from benchmarks.scorecard.families import FAMILIES
from benchmarks.solvers.run import run

RECORDED = Path(__file__).with_name("recorded.jsonl")
LAST_RECORDED = "recorded"  # the name under which runs of our default method are recorded
_RUNS_OF_A_WORKER = 60  # A new process then frees what the old one has compiled.


def gather(keys, path, programs, workers):
    """The run of each key: a family, a problem, a solver and a seed. It makes those it lacks."""
    made = Results(path, None)
    runs = Results(RECORDED, None).done | made.done
    missing = [key for key in keys if key not in runs and key[2] != LAST_RECORDED]
    # Each worker gets one core. They share what they compile.
    os.environ["OMP_NUM_THREADS"] = "1"
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(RESULTS / "compiled"))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    tasks = [(key, partial(_measure, *key, programs)) for key in missing]
    each = _RUNS_OF_A_WORKER * workers
    for start in range(0, len(tasks), each):
        made.gather(dict(tasks[start : start + each]), workers, progress=True)
    return runs | made.done


def _measure(family_name, name, solver, seed, programs):
    family = FAMILIES[family_name]
    budget = family.marks[-1].of(len(suite.load(name, seed, programs).bounds))
    with ablation.applied(solver) as method:
        return run(method, name, seed, budget, family.batch, programs)


def record(runs):
    """Adds `runs` to the repository's, and keeps of each only the best value at a few counts."""
    recorded = Results(RECORDED, None).done
    for (family, name, solver, seed), result in runs.items():
        found, counts = result["improvements"], FAMILIES[family].counts(result["n"])
        kept = {sum(at <= count for at, _ in found) - 1 for count in counts} | {0}
        found = [(at, float(f"{f:.12g}")) for i, (at, f) in enumerate(found) if i in kept]
        solver = LAST_RECORDED if solver == "hybrid" else solver
        recorded[family, name, solver, seed] = result | {"improvements": found}
    lines = (json.dumps(item, separators=(",", ":")) for item in sorted(recorded.items()))
    RECORDED.write_text("\n".join(lines) + "\n")
