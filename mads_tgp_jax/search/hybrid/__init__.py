"""The default method: Bayesian optimization and local searches share the evaluations with the poll.

- `bayesian/` models all outputs with treed GPs, and maximizes an acquisition criterion on them.
- `local/` runs trust-region searches from the incumbent and from other starts.
- `repairs.py` tries to make feasible the good points that break a 0/1 constraint.
- `portfolio.py` gives more evaluations to whichever has been gaining, and `method.py` joins them.
"""
