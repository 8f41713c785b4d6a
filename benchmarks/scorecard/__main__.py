"""Runs the default method on every family, and prints its figures beside the recorded runs.

It resumes from `benchmarks/results/`: delete that folder after changing the code. A peer is run
only where it has no recorded run, and only with --peers.
"""

import itertools
from pathlib import Path

from benchmarks.arguments import parser_with_programs, programs_of
from benchmarks.problems.split import HELD_OUT
from benchmarks.resume import RESULTS
from benchmarks.scorecard import ablation, runs, table
from benchmarks.scorecard.families import FAMILIES
from benchmarks.solvers.run import PEERS


def arguments():
    parser = parser_with_programs(__doc__)
    parser.add_argument("families", nargs="*", metavar="FAMILY", help=f"of {list(FAMILIES)}")
    parser.add_argument("--problems", choices=["held out", "tuned", "all"], default="default")
    parser.add_argument(
        "--seeds", type=int, help="how many, in place of each family's usual number"
    )
    parser.add_argument("--each", action="store_true", help="give each problem its own rows")
    parser.add_argument(
        "--without",
        nargs="+",
        choices=[*ablation.PARTS, "each"],
        help="take these parts out in turn, each on the families that it is there for",
    )
    parser.add_argument(
        "--peers", nargs="+", choices=[*PEERS, "tgp"], help="run these, and not ours"
    )
    parser.add_argument(
        "--with",
        nargs="+",
        choices=ablation.EFFORTS,
        dest="efforts",
        help="spend more time on these",
    )
    parser.add_argument("--record", action="store_true", help="add the runs to the repository's")
    parser.add_argument("--recorded", action="store_true", help="run nothing: show recorded runs")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--file", type=Path, default=RESULTS / "scorecard.jsonl")
    args = parser.parse_args()
    if unknown := set(args.families) - set(FAMILIES):
        parser.error(f"there is no family {unknown.pop()!r}")
    if args.record and (args.without or args.efforts):
        parser.error("only the default method is recorded")
    return args


def plan(args):
    """Pairs of a solver and a family."""
    if args.efforts:
        return [(f"with {each}", family) for each in args.efforts for family in args.families]
    if not args.without:
        solver = runs.LAST_RECORDED if args.recorded else "hybrid"
        return [(solver, family) for family in args.families or FAMILIES]
    return [
        (f"without {part}", family)
        for part in (ablation.PARTS if "each" in args.without else args.without)
        for family in args.families or ablation.SERVES[part]
    ]


def grouped(problems, each):
    """The problems that share a row. Held-out and tuned problems never do."""
    groups = {}
    for problem in problems:
        side = "held out" if problem in HELD_OUT else "tuned"
        groups.setdefault(f"{problem}, {side}" if each else side, []).append(problem)
    return groups


def main():
    args = arguments()
    programs = programs_of(args)
    groups, keys = [], []
    for solver, name in plan(args):
        family = FAMILIES[name]
        if family.program and not programs[family.program] and not args.recorded:
            continue
        problems, seeds = family.problems(args.problems), range(args.seeds or family.seeds)
        if args.without or args.efforts:  # They decide what the method keeps, so they are tuning.
            problems = [problem for problem in problems if problem not in HELD_OUT]
        solvers = [peer for peer in args.peers if peer in family.peers] if args.peers else [solver]
        keys += itertools.product([name], problems, solvers, seeds)
        for label, part in grouped(problems, args.each).items():
            title = f"{name} ({label})" + (f", {solver}" if solver.startswith("with") else "")
            groups.append((name, title, part, seeds, solver))
    done = runs.gather(keys, args.file, programs, args.workers)
    if not args.peers:
        rows = (row for group in groups for row in table.rows(done, *group))
        table.show(["family", "figure", "now", "recorded", "peers"], rows)
    if args.record:
        runs.record({key: done[key] for key in keys})


if __name__ == "__main__":
    main()
