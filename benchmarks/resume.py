"""Keeps each measurement in a file, so that a benchmark resumes. Delete the file to redo it."""

import json
from pathlib import Path

RESULTS = Path(__file__).with_name("results")


class Results:
    def __init__(self, path, measure):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
        self._path, self._measure = path, measure
        self.done = {tuple(k): v for k, v in map(json.loads, path.read_text().splitlines())}

    def __call__(self, *key):
        if key not in self.done:
            self.add(key, self._measure(*key))
        return self.done[key]

    def add(self, key, result):
        self.done[key] = result
        with self._path.open("a") as file:
            print(json.dumps([key, result]), file=file)
