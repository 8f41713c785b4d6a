"""Watching what goes to the device."""

from collections import Counter

import jax
import numpy as np

from mads_tgp_jax.tgp.device import Program


def spy_on_programs(monkeypatch):
    """The list of all calls to the device from now on, each a program and its arguments."""
    calls = []
    run = Program.queue
    monkeypatch.setattr(Program, "queue", lambda *call: calls.append(call) or run(*call))
    return calls


def count_bytes(monkeypatch):
    """The bytes that go "up" and come "down" from now on."""
    moved = Counter()

    def add(way, kind, arrays):
        moved[way] += sum(np.asarray(a).nbytes for a in jax.tree.leaves(arrays) if kind(a))

    def on_host(array):
        return not isinstance(array, jax.Array)

    def wrap(owner, name, way, kind, skipped=0):
        function = getattr(owner, name)

        def counting(*arguments):
            add(way, kind, arguments[skipped:])
            return function(*arguments)

        monkeypatch.setattr(owner, name, counting)

    wrap(jax, "device_put", "up", on_host)
    wrap(jax, "device_get", "down", lambda array: not on_host(array))
    # A program's first two arguments are itself and its static part.
    wrap(Program, "queue", "up", on_host, skipped=2)
    return moved
