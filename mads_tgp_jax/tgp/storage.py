"""A fit as a file: NumPy's .npz with a JSON header, and no pickle. See docs/limits.md."""

import io
import json
import math
import zipfile
import zlib
from dataclasses import asdict, fields, replace
from itertools import count
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mads_tgp_jax.tgp.data import Dataset, Readings, Scaling
from mads_tgp_jax.tgp.device import float64
from mads_tgp_jax.tgp.draws import Checkpoint, Draws, Outliers, Stacking
from mads_tgp_jax.tgp.leaves import trainable
from mads_tgp_jax.tgp.leaves.covariance import MEANS, UNITS, Covariance, LeafData
from mads_tgp_jax.tgp.leaves.functions import OfSites
from mads_tgp_jax.tgp.leaves.kernels import KERNELS, Pointwise
from mads_tgp_jax.tgp.leaves.parameters import Hyper
from mads_tgp_jax.tgp.leaves.priors import split_probability
from mads_tgp_jax.tgp.link import Link
from mads_tgp_jax.tgp.options import NamedWeights, TreedGPOptions
from mads_tgp_jax.tgp.trees.tree import Leaf, Ordering, Split, Tree
from mads_tgp_jax.variables.conditions import Conditions, Need
from mads_tgp_jax.variables.tables import unbounded

FORMAT, VERSION = "mads_tgp_jax.posterior", 4
_UNREADABLE = "{} is not a saved posterior, or is damaged"
_FORMAT_1 = {
    "units": "lengthscale",
    "takes": {},
    "layout": [],
    "levels": [],
    "derived": [],
    "pooled": False,
}


class Stored(NamedTuple):
    """In a pickle, it stands for its draws: as a file's bytes, beside the user's functions.

    So the pickle names `from_bytes`, which must keep its name and its place, and no other class.
    """

    draws: Draws

    def __reduce__(self) -> tuple[Any, ...]:
        functions = {role: f.as_traced() for role, f in self.draws.covariance.functions.items()}
        return from_bytes, (to_bytes(self.draws), functions, "the pickle")


def to_bytes(*outputs: Draws) -> bytes:
    """The contents of a file in the present format. Later outputs' arrays begin with 1/, 2/, ..."""
    arrays = _arrays_of(outputs[0])
    for number, draws in enumerate(outputs[1:], 1):
        arrays |= {f"{number}/{name}": values for name, values in _arrays_of(draws).items()}
    np.savez_compressed(file := io.BytesIO(), **arrays)
    return file.getvalue()


def _arrays_of(draws: Draws) -> dict[str, Any]:
    data, covariance = draws.data, draws.covariance
    kernel, mean, functions = covariance.kernel, covariance.mean, covariance.functions
    sampled = [name for name, *_ in draws.signature]
    derived = [name for name in draws.sites if name not in sampled]
    rows = max((chain.z.shape for chain in draws.chains), default=0)
    header = {
        "format": FORMAT,
        "version": VERSION,
        "output": draws.output,
        "kernel": next((name for name, known in KERNELS.items() if known == kernel), None),
        "mean": mean if isinstance(mean, str) else None,
        "units": covariance.units,
        "takes": {role: function.names for role, function in functions.items()},
        "layout": covariance.layout,
        "undone_logs": covariance.logs,
        "old_functions": covariance.has_old_functions,
        "params": trainable.outline(dict(covariance.params.values)),
        **_header_of(data),
        "derived": derived,
        "options": _options_of(draws),
        "signature": draws.signature,
        "trees": draws.trees,
        "chain_trees": [chain.tree for chain in draws.chains],
    }
    arrays: dict[str, Any] = {
        "header": np.frombuffer(json.dumps(header, default=asdict).encode(), dtype=np.uint8),
        "x": data.x,
        "y": data.y,
        "regression": covariance.regression,
        "chi_squares": draws.chi_squares,
        "log_density": draws.log_density,
        **draws.hyper._asdict(),
        **{f"site_{i}": draws.sites[name] for i, name in enumerate(sampled + derived)},
        "chain_z": np.array([np.append(c.shared, np.resize(c.z, rows)) for c in draws.chains]),
        "chain_step_size": np.array([chain.step_size for chain in draws.chains]),
        "chain_curvature": np.array([chain.curvature for chain in draws.chains]),
    }
    arrays |= {f"{role}_values": _fingerprint(role, draws) for role in functions}
    if params := jax.tree.leaves(covariance.params.values):
        arrays |= {f"param_{i}": array for i, array in enumerate(params)}
        arrays["param_excess"] = covariance.params.excess
    if draws.stacking is not None:
        arrays["stacked_rows"], arrays["stacked_scales"] = draws.stacking
    if draws.outliers:
        arrays |= {f"outlier_{name}": values for name, values in draws.outliers._asdict().items()}
    if draws.statistics is not None:
        arrays["statistics"] = draws.statistics
    if data.logs:
        arrays["given"] = data.given
    if data.noise_variance is not None:
        arrays["noise_variance"] = data.noise_variance
    if not (link := data.link).is_plain:
        arrays["readings"] = data.readings.y
        arrays["limits"] = np.array([link.floor, link.ceiling, link.low, link.high])
        if data.readings.noise_variance is not None:
            arrays["readings_noise"] = data.readings.noise_variance
    return arrays


def from_bytes(contents: bytes, functions: dict[str, Any], path: Any) -> Draws:
    """The one output of a pickle."""
    return outputs_in(contents, functions, path)[0]


def outputs_in(contents: bytes, functions: dict[str, Any], path: Any) -> list[Draws]:
    """`functions` has the user's "kernel" and "mean", if any. `path` is for messages."""
    outputs: dict[str, dict[str, Any]] = {"": {}}
    try:
        for key, values in np.lib.npyio.NpzFile(io.BytesIO(contents), allow_pickle=False).items():
            number, _, name = key.rpartition("/")
            outputs.setdefault(number, {})[name] = values
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError) as error:
        raise ValueError(_UNREADABLE.format(path)) from error
    return [_from_arrays(arrays, functions, path) for arrays in outputs.values()]


def _from_arrays(arrays: dict[str, Any], functions: dict[str, Any], path: Any) -> Draws:
    unreadable = _UNREADABLE.format(path)
    try:
        header = json.loads(arrays["header"].tobytes())
        kind, version = header["format"], int(header["version"])
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(unreadable) from error
    if kind != FORMAT:
        raise ValueError(unreadable)
    if version > VERSION:
        raise ValueError(
            f"{path} has format {version}, and this release reads up to {VERSION}: upgrade"
        )
    if version == 1:
        header = (
            _FORMAT_1 | header | {"mean": "linear" if header.get("linear_mean") else "constant"}
        )
        arrays["sites"] = np.zeros((*np.shape(arrays.get("nugget", ())), 0))
    for role in ("kernel", "mean"):
        if role not in header:
            raise ValueError(unreadable)
        if header[role] is None and not functions.get(role):
            raise ValueError(
                f"{path} was fitted with a {role} of your own: pass that function as `{role}`"
            )
        if header[role] is not None and functions.get(role):
            raise ValueError(f"{path} was fitted with a built-in {role}: drop `{role}`")
    try:
        draws = _assemble(header, arrays)
        stored = {role: arrays[f"{role}_values"] for role in functions if functions[role]}
    except (KeyError, TypeError, IndexError, ValueError) as error:
        raise ValueError(unreadable) from error
    for role, values in stored.items():
        other = f"`{role}` is not the function that {path} was fitted with"
        try:
            draws = _with_function(draws, role, functions[role], header)
            found = _fingerprint(role, draws)
        except TypeError as error:
            raise ValueError(f"{other}: {error}") from error
        if found.shape != values.shape or not np.allclose(found, values, equal_nan=True):
            raise ValueError(other)
    return draws


def _assemble(header: dict[str, Any], arrays: dict[str, Any]) -> Draws:
    """Format 1 has a `slot` for each point, which the trees imply, and curvatures for leaves.

    Built-in functions stand in for the user's.
    """
    data = _dataset(header, arrays)
    covariance = Covariance(
        KERNELS[header["kernel"] or "separable"],
        MEANS[MEANS.index(header["mean"] or "constant")],
        UNITS[UNITS.index(header["units"])],
        tuple((name, tuple(shape)) for name, shape in header["layout"]),
        data.level_counts,
        data.noise_kind,
        tuple((i, a, b) for i, a, b in header.get("undone_logs", ())),
        arrays.get("regression", np.zeros(0)),
    )
    if "param_excess" in arrays:
        values = trainable.filled(header["params"], (arrays[f"param_{i}"] for i in count()))
        params = trainable.Params(values, excess=arrays["param_excess"])
        covariance = replace(covariance, params=params)
    names = [name for name, *_ in header["signature"]] + header["derived"]
    shared, leaf = (
        sum(math.prod(shape) for _, is_shared, shape in header["signature"] if is_shared == which)
        for which in (True, False)
    )
    tuning = (arrays[f"chain_{name}"] for name in ("z", "step_size", "curvature"))
    chains = [
        Checkpoint(_tree(tree), z[:shared], z[shared:].reshape(-1, leaf), step, curvature[:shared])
        for tree, z, step, curvature in zip(header["chain_trees"], *tuning, strict=True)
    ]
    stacking = None
    if "stacked_rows" in arrays:
        rows = np.arange(len(header["trees"]))[arrays["stacked_rows"]]  # It checks their range.
        stacking = Stacking(rows, arrays["stacked_scales"].reshape(rows.shape))
    outliers = None
    if "outlier_rows" in arrays:
        outliers = Outliers(*(arrays[f"outlier_{name}"] for name in Outliers._fields))
    return Draws(
        data=data,
        covariance=covariance,
        trees=list(map(_tree, header["trees"])),
        hyper=Hyper(*(arrays[name] for name in Hyper._fields)),
        sites={name: arrays[f"site_{i}"] for i, name in enumerate(names)},
        chi_squares=arrays["chi_squares"],
        log_density=arrays["log_density"],
        outliers=outliers,
        output=header.get("output", "y"),
        statistics=arrays.get("statistics"),
        chains=chains,
        signature=header["signature"],
        stacking=stacking,
        model=TreedGPOptions(**header["options"]) if header.get("options") else None,
    )


def _with_function(draws: Draws, role: str, function: Any, header: dict[str, Any]) -> Draws:
    """With the user's kernel or mean, traced as it is now."""
    covariance = replace(draws.covariance, has_old_functions=header.get("old_functions", True))
    shapes = draws.data.x.shape[1], covariance.levels, covariance.layout
    names, params = header["takes"].get(role, ()), covariance.params.values
    own = OfSites.of(role, function, names, *shapes, covariance.has_old_functions, params)
    part: Any = Pointwise(own) if role == "kernel" else own
    return replace(draws, covariance=replace(covariance, **{role: part}))


def _options_of(draws: Draws) -> dict[str, Any] | None:
    """Those of the fit, for refits. None if one is a function, which a file cannot hold."""
    if draws.model is None:
        return None
    options = {field.name: getattr(draws.model, field.name) for field in fields(TreedGPOptions)}
    del options["device"], options["categorical"]  # The data know their labels.
    del options["optimizer"]  # Only a model with a function can have params.
    if options["tree_prior"] is split_probability:
        del options["tree_prior"]
    if isinstance(weights := options["input_weights"], NamedWeights):
        options["input_weights"] = weights.in_order_of(draws.data.variables)
    options |= {"oblique": float(options["oblique"]), "stacking": bool(options["stacking"])}
    return None if any(map(callable, options.values())) else options


def _header_of(data: Dataset) -> dict[str, Any]:
    """The fields that describe the inputs."""
    variables = data.variables
    names, choices, conditions = variables.names, variables.choices, variables.conditions
    stand_ins = variables.values(np.zeros(len(names)) + conditions.resting)
    return {
        "names": names if variables.is_named else None,
        "levels": list(data.levels.items()),
        "log": data.logs,
        "steps": list(data.steps.items()),
        "choices": list(choices.items()) if data.from_run else [],
        "conditions": [
            (names[i], names[j], [choices[j][k] for k in needed], stand_ins[i])
            for i, j, needed in conditions.needs
        ],
        "pooled": data.pooled,
        "link": [data.link.log, data.link.is_limited, data.readings.is_censored],
        "scaling": [np.asarray(part).tolist() for part in data.scaling],
    }


def _dataset(header: dict[str, Any], arrays: dict[str, Any]) -> Dataset:
    """The inverse of `_header_of`. Formats 2 and 3 lack some of its fields."""
    x, names, levels = arrays["x"], header["names"], dict(header["levels"])
    of_run, n = dict(header.get("choices", ())), x.shape[1]
    choices, needs, resting = levels | of_run, [], [0.0] * n
    for name, choice, needed, stand_in in header.get("conditions", ()):
        i, j = names.index(name), names.index(choice)
        needs.append(Need(i, j, tuple(map(choices[j].index, needed))))
        resting[i] = choices[i].index(stand_in) if i in choices else stand_in
    variables = replace(
        unbounded(n, names, choices, dict(header.get("steps", ()))),
        logs=tuple(range(n)[i] for i in header.get("log", ())),
        conditions=Conditions(tuple(needs), tuple(resting)),
    )
    y, noise = arrays["y"], arrays.get("noise_variance")
    centre, factor, *of_y = header.get("scaling") or Scaling.by_ranges(x, y, levels)
    scaling = Scaling(np.reshape(centre, n), np.reshape(factor, n), *map(float, of_y))
    given = np.reshape(arrays.get("given", x), x.shape)
    data = Dataset(x, y, levels, variables, noise, header["pooled"], bool(of_run), scaling, given)
    if "readings" not in arrays:
        return data
    log, is_limited, is_censored = header["link"]
    link = Link(log, is_limited, *arrays["limits"].tolist())
    readings = arrays["readings"].reshape(y.shape), arrays.get("readings_noise")
    return data.but(readings=Readings(*readings, link, is_censored))


def _tree(node: list[Any]) -> Tree:
    """From its JSON form."""
    if len(node) == 1:
        return Leaf(*node)
    direction, value, left, right = node
    if isinstance(direction, dict):
        direction = Ordering(direction["axis"], tuple(direction["positions"]))
    elif not isinstance(direction, int):
        direction = tuple(map(float, direction))
    return Split(direction, value, _tree(left), _tree(right))


def _fingerprint(role: str, draws: Draws) -> np.ndarray:
    """A function cannot be stored, so a few of its values stand for it."""
    covariance, data = draws.covariance, draws.data
    with float64():
        hyper = jax.tree.map(lambda a: jnp.asarray(a[0, 0]), draws.hyper)
        rows = np.arange(4) * (len(data.x) - 1) // 3
        x, given = data.scaling.inputs(data.x[rows]), data.given[rows]
        table = jnp.asarray(data.scaling.table(x, np.zeros(4), given=given, covariance=covariance))
        leaf = LeafData.of(table, np.ones(4, dtype=bool), x.shape[1])
        placed = covariance.place(leaf.x, hyper, leaf)
        if role == "mean":
            return np.append(placed.basis, placed.offset)
        points, n = placed.scaled, len(placed.scaled)
        if covariance.units == "lengthscale":
            points = jnp.asarray(np.sin(np.arange(4 * n)).reshape(n, 4) / np.sqrt(n))
        return jax.device_get(covariance.kernel.matrix(points, points, placed.sites))
