"""Compiles the fit once for each shape, and keeps it for later processes.

JAX's persistent cache saves compiling, but not the second that it takes to trace the fit. So the
traced program of a built-in response is stored beside it, if that cache is turned on.
"""

import contextlib
import hashlib
import secrets
import threading
from collections.abc import Callable
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxpolcal.model.responses import RESPONSES, Response
from jaxpolcal.solver.levenberg_marquardt import fit
from jaxpolcal.solver.problem import Fit, LevelsFit, Problem, TrackFit

# XLA's older code generator compiles this program in half the time, and it runs as fast.
# Optimizing it further would take longer than a night's fit gains.
_CPU_OPTIONS: dict = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
_DIGEST = hashlib.sha256().digest_size  # bytes at the start of a stored program, against damage
_compiling = threading.Lock()


def program(response: Response, problems: Problem, devices: tuple) -> Callable[[Problem], Fit]:
    """The fit of chunks shaped like `problems`, whose channels are shared among `devices`."""
    leaves, structure = jax.tree.flatten(problems)
    shapes = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves)
    with _compiling:  # a second thread would otherwise compile the same program again
        compiled, sharding = _compile(response, structure, shapes, devices)
    names: Any = Fit._make(Fit._fields)._replace(
        levels=LevelsFit._make(LevelsFit._fields),
        tracks=(TrackFit._make(TrackFit._fields),) * len(problems.tracks),
    )

    def run(problems: Problem) -> Fit:
        results = compiled(*jax.device_put(jax.tree.leaves(problems), sharding))
        return jax.tree.unflatten(jax.tree.structure(names), map(np.asarray, results))

    return run


@lru_cache(maxsize=64)
def _compile(response: Response, structure: Any, shapes: tuple, devices: tuple) -> tuple:
    shares = [x.update(shape=(x.shape[0] // len(devices), *x.shape[1:])) for x in shapes]
    call = export(response, structure, shares, devices[0].platform).call
    mesh, split = Mesh(np.array(devices), "channels"), PartitionSpec("channels")
    if len(devices) > 1:  # each device then loops for as long as its own channels need
        call = jax.shard_map(call, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
    sharding = NamedSharding(mesh, split)
    lowered = jax.jit(call, in_shardings=sharding).lower(*shapes)
    if devices[0].platform == "cpu":
        with contextlib.suppress(jax.errors.JaxRuntimeError):  # a later XLA may lack the option
            return lowered.compile(dict(_CPU_OPTIONS)), sharding
    return lowered.compile(), sharding


def export(response: Response, structure: Any, shapes: list, platform: str) -> jax.export.Exported:
    """The traced fit, as a function from the leaves of a `Problem` to those of a `Fit`."""
    path = None
    folder = jax.config.values["jax_compilation_cache_dir"]
    if folder and response in RESPONSES.values():
        key = repr((_sources(), jax.__version__, response.name, structure, shapes, platform))
        path = Path(folder, f"jaxpolcal-{hashlib.sha256(key.encode()).hexdigest()}")
        with contextlib.suppress(OSError):
            content = path.read_bytes()
            if content[:_DIGEST] == hashlib.sha256(content[_DIGEST:]).digest():
                return jax.export.deserialize(bytearray(content[_DIGEST:]))

    def flat(*leaves: jax.Array) -> list[jax.Array]:
        return jax.tree.leaves(fit(response, jax.tree.unflatten(structure, leaves)))

    platforms = ["cuda", "rocm"] if platform == "gpu" else [platform]
    exported = jax.export.export(jax.jit(flat), platforms=platforms)(*shapes)
    if path:
        draft, content = path.with_suffix(f".{secrets.token_hex(6)}"), bytes(exported.serialize())
        with contextlib.suppress(OSError):
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
                draft.write_bytes(hashlib.sha256(content).digest() + content)
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)
    return exported


@cache
def _sources() -> str:
    """A digest of the code that is traced."""
    package = Path(__file__).parents[1]
    files = [*package.glob("model/*.py"), *package.glob("solver/*.py")]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(files))).hexdigest()
