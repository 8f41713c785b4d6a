"""Which problems are held out of tuning.

A problem counts as tuned if it, or a variant of it, was run while the defaults were chosen. A
variant is the same function in another size, with other random draws, with kinks, failures or
materials, or beside a cheap simulator. Take a problem off this list once it influences the code.
"""

from benchmarks.problems import cliffs, few_rounds, fronts, olympus, smooth

HELD_OUT = frozenset(
    [
        *cliffs.NAMES,
        *few_rounds.NEVER_TUNED,
        *("noisy shekel 4 4", "noisy michalewicz 5 5", "noisy eggholder 2 2"),
        *smooth.HELD_OUT,
        *olympus.HELD_OUT,
        *fronts.SMALL_HELD_OUT,
        *("goldstein 2 2", "styblinski 6 6", "terraces 8 8"),
        *("HS38", "HS65", "kinked HS65", "HS108", "HS118", "bbob 7 5", "bbob 10 5"),
        *("bbob-constrained 14 5", "bbob-constrained 38 10"),
        *(f"mixint {k}" for k in range(3, 25, 3)),
        "exchanger",
        *(f"equal HS{k}" for k in (26, 32, 41, 47, 50, 53, 56, 62, 69, 74, 78, 81, 107, 112)),
        *("biobj 9 5", "biobj 21 3", "biobj 33 2", "biobj 45 3", "zdt1 6", "osy", "srn", "c3dtlz4"),
        *(f"published {name}" for name in ("forrester", "bohachevsky", "booth", "currin")),
        *(f"published {name}" for name in ("himmelblau", "six_hump_camelback", "park91a")),
        "published borehole",
    ]
)
