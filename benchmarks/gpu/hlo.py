"""What a compiled program asks of a GPU, read from XLA's text of it."""

import contextlib
import math
import re
import time
from collections import Counter
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np

from benchmarks.gpu.card import ON_HOST
from mads_tgp_jax.tgp.device import GPU_OPTIONS, Program, float64

_ARRAY = re.compile(r"\b(pred|[a-z]+\d+)\[([\d,]*)\]")
_INSTRUCTION = re.compile(r"\s*(?:ROOT )?%?(\S+) = (.*?) ([a-z-]+)\((.*?)\)(?:, (.*))?$")
_FREE = {
    "parameter",
    "constant",
    "tuple",
    "get-tuple-element",
    "bitcast",
    "async-done",
    "copy-done",
}
_READS_PART = {"gather", "dynamic-slice", "slice"}
_WRITES_PART = {"scatter": 2, "dynamic-update-slice": 1}  # and the place of its updates
_LAUNCH = 5e-6  # seconds for the smallest kernel


class Cost(NamedTuple):
    """Of one call, or of many."""

    steps: int = 0  # serial ones: a call is one, and so is each turn of a loop
    steered: int = 0  # loops and branches that wait for the host
    kernels: int = 0
    bytes: float = 0.0  # that the kernels read and write
    operations: float = 0.0  # in matrix products, factorizations and solves
    floor: float = 0.0  # seconds, if each kernel ran at the card's stated rates

    def plus(self, other, times=1):
        return Cost(*(own + times * more for own, more in zip(self, other, strict=True)))


class Instruction(NamedTuple):
    name: str
    arrays: list  # of its result: the bytes of an entry, and a shape
    kind: str
    operands: list
    attributes: str

    @property
    def bytes(self):
        return sum(size * math.prod(shape) for size, shape in self.arrays)

    def callee(self, role):
        return re.search(role + r"=%?([\w.-]+)", self.attributes)[1]


def parsed(text):
    """The instructions of each computation, by name. The entry is "ENTRY"."""
    computations = {}
    for line in re.sub(r"/\*.*?\*/", "", text).splitlines():
        if line.endswith("{") and not line.startswith(" "):
            own = computations[line.split()[0].lstrip("%")] = {}
        elif line.startswith(" ") and (found := _INSTRUCTION.match(line)):
            name, result, kind, operands, attributes = found.groups("")
            arrays = [
                (int(re.sub(r"\D", "", dtype) or 8) / 8, [int(n) for n in shape.split(",") if n])
                for dtype, shape in _ARRAY.findall(result)
            ]
            own[name] = Instruction(
                name, arrays, kind, re.findall(r"%([\w.-]+)", operands), attributes
            )
    return computations


def cost_of(text, operation_rate=67e12, byte_rate=3.35e12):
    """Of one call. The rates are those stated for an H100 in float64."""
    computations = parsed(text)

    def walk(instructions):
        cost = Cost()
        for own in instructions.values():
            if own.kind == "while":
                known = re.search(r'known_trip_count":\{"n":"(\d+)"', own.attributes)
                body = walk(computations[own.callee("body")]).plus(Cost(steps=1))
                cost = cost.plus(body, int(known[1]) if known else 1).plus(Cost(steered=not known))
            elif own.kind == "conditional":
                cost = cost.plus(Cost(steered=1))
            elif own.kind in ("call", "async-start"):
                cost = cost.plus(walk(computations[own.callee("(?:to_apply|calls)")]))
            elif own.kind not in _FREE:
                operands = [instructions[name] for name in own.operands]
                moved = sum(part.bytes for part in [own, *operands])
                operations = _operations(own, instructions)
                if own.kind == "fusion":
                    inside = computations[own.callee("calls")]
                    moved = _of_fusion(own, inside)
                    operations = sum(_operations(part, inside) for part in inside.values())
                floor = max(moved / byte_rate, operations / operation_rate, _LAUNCH)
                cost = cost.plus(Cost(0, 0, 1, moved, operations, floor))
        return cost

    return walk(computations["ENTRY"]).plus(Cost(steps=1))


def _of_fusion(fusion, inside):
    """Its traffic. A gather or a slice reads only its part, and an update writes only its own."""

    def read(array):
        total = 0.0
        for user in (own for own in inside.values() if array.name in own.operands):
            if user.kind == "bitcast":
                total += read(user)
            elif user.operands[0] != array.name or user.kind not in {*_READS_PART, *_WRITES_PART}:
                total += array.bytes
            elif user.kind in _READS_PART:
                total += user.bytes
        return min(total, array.bytes)

    updates = [own for own in inside.values() if own.kind in _WRITES_PART]
    kept = sum(own.bytes - inside[own.operands[_WRITES_PART[own.kind]]].bytes for own in updates)
    parameters = [own for own in inside.values() if own.kind == "parameter"]
    return max(fusion.bytes - kept, 0) + sum(map(read, parameters))


def _operations(call, instructions):
    if call.kind not in ("custom-call", "dot") or not call.operands:
        return 0.0
    first, entries = instructions[call.operands[0]].arrays[0][1], math.prod(call.arrays[0][1])
    if inner := re.search(r"lhs_contracting_dim[a-z]*\W+(\d+)", call.attributes):
        return 2.0 * entries * first[int(inner[1])]
    target = re.search(r'custom_call_target="(.*?)"|$', call.attributes)[0].lower()
    share = 1 / 3 if "potrf" in target or "cholesky" in target else float("triangular" in target)
    return share and share * entries * first[-1]


@contextlib.contextmanager
def recorded(run=Program.queue):
    """Counts the block's calls, by their program and its arguments' shapes. `run` makes each."""
    calls = Counter()

    def counted(program, static, *arguments):
        if program.name not in ON_HOST:
            arrays, layout = jax.tree.flatten(arguments)
            shapes = tuple((np.shape(array), jax.typeof(array).dtype) for array in arrays)
            calls[program.jitted(True, GPU_OPTIONS), static, layout, shapes] += 1
        return run(program, static, *arguments)

    with mock.patch.object(Program, "queue", counted):
        yield calls


class Compiled(NamedTuple):
    cost: Cost
    memory: int  # bytes: its arguments, results and workspace
    seconds: float  # of tracing and compiling


class Compiler:
    """For a `target`, which need not exist. Use it where the layout is an accelerator's."""

    def __init__(self, target):
        self._place = jax.sharding.SingleDeviceSharding(target)
        self.programs = {}

    def __call__(self, call):
        """Of a call that was `recorded`."""
        if call not in self.programs:
            function, static, layout, shapes = call
            with float64():
                arrays = layout.unflatten([self.placed(*shape) for shape in shapes])
                self.programs[call] = self.compiled(function, static, *arrays)
        return self.programs[call]

    def placed(self, shape, dtype):
        return jax.ShapeDtypeStruct(shape, dtype, sharding=self._place)

    def compiled(self, function, *arguments):
        start = time.perf_counter()
        compiled = function.lower(*arguments).compile()
        seconds, use = time.perf_counter() - start, compiled.memory_analysis()
        memory = use.argument_size_in_bytes + use.output_size_in_bytes + use.temp_size_in_bytes
        return Compiled(cost_of(compiled.as_text()), memory - use.alias_size_in_bytes, seconds)


def total(calls, compiler):
    cost = Cost()
    for call, count in calls.items():
        cost = cost.plus(compiler(call).cost, count)
    return cost
