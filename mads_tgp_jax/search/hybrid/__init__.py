"""The default method: treed GPs and descents, which share the evaluations with the poll.

- `belief/` models all outputs, and proposes the point that a criterion on those models likes best.
- `local/` descends from the incumbent, and from its rivals.
- `portfolio.py` gives more evaluations to whichever has been gaining, and `method.py` joins them.
"""
