"""A fit as a file: NumPy's .npz with a JSON header, and no pickle. See docs/surrogate.md."""

import json
import math
import os
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mads_tgp_jax.tgp.data import Dataset
from mads_tgp_jax.tgp.device import float64
from mads_tgp_jax.tgp.draws import Draws
from mads_tgp_jax.tgp.leaves.kernels import KERNELS, Kernel, KernelFunction, kernel_of
from mads_tgp_jax.tgp.leaves.likelihood import Covariance
from mads_tgp_jax.tgp.leaves.parameters import Hyper
from mads_tgp_jax.tgp.sampling.chain import Checkpoint
from mads_tgp_jax.tgp.trees.tree import Leaf, Split, Tree

FORMAT, VERSION = "mads_tgp_jax.posterior", 2


def save(draws: Draws, path: str | os.PathLike[str]) -> None:
    data, kernel = draws.data, draws.covariance.kernel
    rows = max(chain.z.shape for chain in draws.chains)
    header = {
        "format": FORMAT,
        "version": VERSION,
        "kernel": next((name for name, known in KERNELS.items() if known == kernel), None),
        "linear_mean": draws.covariance.linear_mean,
        "names": data.names,
        "signature": draws.signature,
        "trees": draws.trees,
        "chain_trees": [chain.tree for chain in draws.chains],
    }
    arrays: dict[str, Any] = {
        "header": np.frombuffer(json.dumps(header).encode(), dtype=np.uint8),
        "x": data.x,
        "y": data.y,
        "chi_squares": draws.chi_squares,
        "log_density": draws.log_density,
        **draws.hyper._asdict(),
        **{f"site_{i}": draws.sites[name] for i, (name, *_) in enumerate(draws.signature)},
        "chain_z": np.array([np.append(c.shared, np.resize(c.z, rows)) for c in draws.chains]),
        "chain_step_size": np.array([chain.step_size for chain in draws.chains]),
        "chain_curvature": np.array([chain.curvature for chain in draws.chains]),
    }
    if header["kernel"] is None:
        arrays["kernel_values"] = _fingerprint(kernel, data)
    # Written beside the target and renamed, so that a failed save spoils no earlier file.
    path = Path(path)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot save to {path}: there is no folder {path.parent}")
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            np.savez_compressed(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def load(path: str | os.PathLike[str], kernel: KernelFunction | None) -> Draws:
    unreadable = f"{path} is not a saved posterior, or is damaged"
    with open(path, "rb") as file:
        try:
            arrays = dict(np.lib.npyio.NpzFile(file, allow_pickle=False))
            header = json.loads(arrays["header"].tobytes())
            kind, version = header["format"], int(header["version"])
        except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError) as error:
            raise ValueError(unreadable) from error
    if kind != FORMAT:
        raise ValueError(unreadable)
    if version > VERSION:
        raise ValueError(
            f"{path} has format {version}, and this release reads up to {VERSION}: upgrade"
        )
    if (header.get("kernel") is None) != (kernel is not None):
        fix = "a built-in kernel: drop" if kernel else "a kernel of your own: pass that function as"
        raise ValueError(f"{path} was fitted with {fix} `kernel`")
    try:
        draws = _assemble(header, arrays, kernel_of(kernel or header["kernel"]))
    except (KeyError, TypeError, IndexError) as error:
        raise ValueError(unreadable) from error
    if kernel is not None:
        values = _fingerprint(draws.covariance.kernel, draws.data)
        if not np.allclose(values, arrays["kernel_values"]):
            raise ValueError(f"`kernel` is not the function that {path} was fitted with")
    return draws


def _assemble(header: dict[str, Any], arrays: dict[str, np.ndarray], kernel: Kernel) -> Draws:
    """Format 1 has a `slot` for each point, which the trees imply, and curvatures for leaves."""
    shared, leaf = (
        sum(math.prod(shape) for _, is_shared, shape in header["signature"] if is_shared == which)
        for which in (True, False)
    )
    tuning = (arrays[f"chain_{name}"] for name in ("z", "step_size", "curvature"))
    chains = [
        Checkpoint(_tree(tree), z[:shared], z[shared:].reshape(-1, leaf), step, curvature[:shared])
        for tree, z, step, curvature in zip(header["chain_trees"], *tuning, strict=True)
    ]
    return Draws(
        data=Dataset(arrays["x"], arrays["y"], header["names"]),
        covariance=Covariance(kernel, header["linear_mean"]),
        trees=list(map(_tree, header["trees"])),
        hyper=Hyper(*(arrays[name] for name in Hyper._fields)),
        sites={name: arrays[f"site_{i}"] for i, (name, *_) in enumerate(header["signature"])},
        chi_squares=arrays["chi_squares"],
        log_density=arrays["log_density"],
        chains=chains,
        signature=header["signature"],
    )


def _tree(node: list[Any]) -> Tree:
    if len(node) == 1:
        return Leaf(*node)
    direction, value, left, right = node
    direction = direction if isinstance(direction, int) else tuple(map(float, direction))
    return Split(direction, value, _tree(left), _tree(right))


def _fingerprint(kernel: Kernel, data: Dataset) -> np.ndarray:
    """A function cannot be stored, so a few of its values stand for it."""
    n = data.x.shape[1]
    with float64():
        points = jnp.asarray(np.sin(np.arange(4 * n)).reshape(n, 4) / np.sqrt(n))
        return jax.device_get(kernel.matrix(points, points))
