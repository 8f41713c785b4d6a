"""Keeps each measurement in a file, so that a benchmark resumes. Delete the file to redo it."""

import json


class Results:
    def __init__(self, path, measure):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
        self._path, self._measure = path, measure
        self.done = {tuple(k): v for k, v in map(json.loads, path.read_text().splitlines())}

    def __call__(self, *key):
        if key not in self.done:
            self.done[key] = self._measure(*key)
            with self._path.open("a") as file:
                print(json.dumps([key, self.done[key]]), file=file)
        return self.done[key]
