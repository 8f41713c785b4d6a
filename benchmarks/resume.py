"""Keeps each measurement in a file, so that a benchmark resumes. Delete the file to redo it."""

from pathlib import Path

from mads_tgp_jax.api.comparing.store import Store

RESULTS = Path(__file__).with_name("results")


class Results(Store):
    def __init__(self, path, measure):
        super().__init__(path)
        self._measure = measure

    def __call__(self, *key):
        if key not in self.done:
            self.add(key, self._measure(*key))
        return self.done[key]
