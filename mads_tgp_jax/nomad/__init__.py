"""NOMAD's files: its parameters, and the history, solution, stats and cache."""
