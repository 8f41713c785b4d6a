"""The default method: five searches, and a portfolio that shares the evaluations among them.

`method.py` assembles it, and `settings.py` holds its tuning numbers.
"""
