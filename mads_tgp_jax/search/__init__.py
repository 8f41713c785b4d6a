"""The search steps. This is the only place where MADS and the surrogates meet.

- `paper/` holds the paper's section 3 and its baselines: the methods "tgp", "quadratic" and "mads".
- `hybrid/` holds the default method, which goes beyond the paper.
- `methods.py` assembles the four methods. The other modules here serve all of them.
"""
