"""Runs NOMAD 4 (PyNomadBBO) for `nomad.py`, in a process of its own so that it can be stopped.

It reads its settings, then writes points and reads their outputs, as lines of JSON.
"""

import json
import os
import sys

import PyNomad

points = os.fdopen(os.dup(1), "w", buffering=1)
os.dup2(2, 1)  # NOMAD's own messages must not pass for points.


def ask_parent(point, is_cheap=False):
    print(json.dumps([is_cheap, [point.get_coord(i) for i in range(point.size())]]), file=points)
    outputs = json.loads(sys.stdin.readline())
    if outputs is not None:
        point.setBBO(" ".join(map(repr, outputs)).encode())
    return int(outputs is not None)


x0, parameters = json.loads(sys.stdin.readline())
print("ready", file=points)
cheap = [lambda point: ask_parent(point, True)] * ("EVAL_QUEUE_SORT SURROGATE" in parameters)
PyNomad.optimize(ask_parent, x0, [], [], parameters, *cheap)
