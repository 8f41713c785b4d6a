"""The device under test, the work that it gets, and a watch on where that work runs."""

import contextlib
import time
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np

from mads_tgp_jax.tgp import device as devices
from mads_tgp_jax.tgp.device import Program

INPUTS = 5
# They see only a prior's few scalars, so they are meant for the CPU.
ON_HOST = ("over_rows", "called")


class Sizes(NamedTuple):
    """Of the work. `options` are those of each `TreedGP`."""

    points: int
    large: int  # the points of a large fit
    checked: int  # the points of a sweep that the CPU repeats
    swept: int
    evaluations: int
    matrix: int  # the side of those that measure the card's own rates
    options: dict


FULL = Sizes(400, 2000, 600, 1_000_000, 120, 8192, {})
SMALL = Sizes(48, 60, 40, 2000, 40, 256, {"draws": 32, "chains": 16, "burn_in": 8, "thin": 1})


def stand_in(memory):
    """A second CPU device, which gets an accelerator's layout. It needs JAX_NUM_CPU_DEVICES=2."""
    card, of_host = jax.devices("cpu")[1], devices._memory
    devices.is_accelerator = lambda device: device == card
    devices._memory = lambda device: memory if device == card else of_host(device)
    return card


def response(x):
    """Two regimes with a step between them, so that 400 points make leaves of up to 224."""
    left = np.sin(5 * x[:, 1]) + x[:, 2] * x[:, 3]
    return np.where(x[:, 0] < 0.5, left, 3 + 2 * (x[:, 1] - 0.5) ** 2 - np.cos(3 * x[:, 4]))


def data(count, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.random((count, INPUTS))
    return x, response(x) + rng.normal(0, 0.05, count)


def points(count):
    return np.random.default_rng(1).random((count, INPUTS))


def timed(function, *arguments):
    start = time.perf_counter()
    result = jax.block_until_ready(function(*arguments))
    return time.perf_counter() - start, result


def devices_of(arrays):
    return {device for array in jax.tree.leaves(arrays) for device in array.devices()}


@contextlib.contextmanager
def forced_to(card):
    """Names the card as JAX's default, and asserts that all the block's programs ran on it."""
    used, queue = set(), Program.queue

    def watched(program, *arguments):
        result = queue(program, *arguments)
        if program.name not in ON_HOST:
            used.update(devices_of(result))
        return result

    with jax.default_device(card), mock.patch.object(Program, "queue", watched):
        yield
    assert used == {card}, f"it ran on {used or 'nothing'}, and not on {card} alone"
