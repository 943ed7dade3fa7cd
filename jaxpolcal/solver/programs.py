"""Compiles a program once for each shape, and keeps it for later processes.

JAX's persistent cache saves compiling, but not the second that it takes to trace the fit. So the
traced program of a built-in response is stored beside it, if that cache is turned on.
"""

import contextlib
import hashlib
import secrets
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxpolcal.model.responses import Response

# The last of these are dropped until XLA accepts the rest, since each version has its own.
_CPU_OPTIONS: list[tuple[str, Any]] = [
    ("xla_backend_optimization_level", 1),  # more would take longer than a night's fit gains
    ("xla_disable_hlo_passes", "cpu-parallel-task-assigner"),  # chunks already fill the cores
    ("xla_cpu_experimental_ynn_fusion_type", ""),  # that library is slow on short sums
    ("xla_cpu_use_fusion_emitters", False),  # the older ones compile in half the time
]
_DIGEST = hashlib.sha256().digest_size  # bytes at the start of a stored program, against damage
_COMPILERS = ThreadPoolExecutor(2)  # XLA compiles a program on one core
_asking = threading.Lock()


class Signature(NamedTuple):
    """All that decides what is compiled."""

    function: Callable[..., Any]  # of the response, the size of a group, and the arguments
    response: Response
    group: int
    structure: Any  # of the arguments
    shapes: tuple[jax.ShapeDtypeStruct, ...]  # of their leaves
    split: tuple[bool, ...]  # whether each has a channel axis, which the devices share out
    built_in: bool  # whether it holds none of a user's code, which may print and cannot be exported


def placement(devices: tuple, split: bool) -> NamedSharding:
    return NamedSharding(Mesh(np.array(devices), "channels"), _spec(split))


def _spec(split: bool) -> PartitionSpec:
    return PartitionSpec("channels") if split else PartitionSpec()


def program(signature: Signature, devices: tuple) -> Future[Callable[..., list[jax.Array]]]:
    """The function from the leaves of its arguments to those of its results, once it is ready."""
    with _asking:  # a second thread would otherwise compile the same program again
        return _started(signature, devices)


@lru_cache(maxsize=64)
def _started(signature: Signature, devices: tuple) -> Future:
    def compiled() -> Callable[..., list[jax.Array]]:
        with jax.enable_x64(True):  # which a thread does not inherit
            return _compile(signature, devices)

    return _COMPILERS.submit(compiled)


def _compile(signature: Signature, devices: tuple) -> Callable[..., list[jax.Array]]:
    shares = tuple(
        x.update(shape=(x.shape[0] // len(devices), *x.shape[1:])) if split else x
        for x, split in zip(signature.shapes, signature.split)
    )
    call: Callable[..., Any] = _flat(signature)
    if signature.built_in:
        call = export(signature._replace(shapes=shares), devices[0].platform).call
    if len(devices) > 1:  # each device then loops for as long as its own channels need
        specs, mesh = tuple(map(_spec, signature.split)), placement(devices, True).mesh
        call = jax.shard_map(
            call, mesh=mesh, in_specs=specs, out_specs=_spec(True), check_vma=False
        )
    shardings = [placement(devices, split) for split in signature.split]
    lowered = jax.jit(call, in_shardings=shardings).lower(*signature.shapes)
    for count in range(len(_CPU_OPTIONS) * (devices[0].platform == "cpu"), 0, -1):
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            return lowered.compile(dict(_CPU_OPTIONS[:count]))
    return lowered.compile()


def _flat(signature: Signature) -> Callable[..., list[jax.Array]]:
    def flat(*leaves: jax.Array) -> list[jax.Array]:
        arguments = jax.tree.unflatten(signature.structure, leaves)
        return jax.tree.leaves(signature.function(signature.response, signature.group, *arguments))

    return flat


def export(signature: Signature, platform: str) -> jax.export.Exported:
    function, response, group, structure, shapes, _, built_in = signature
    path = None
    folder = jax.config.values["jax_compilation_cache_dir"]
    if folder and built_in:
        key = (
            _sources(),
            jax.__version__,
            function.__name__,
            response.name,
            group,
            structure,
            shapes,
            platform,
        )
        path = Path(folder, f"jaxpolcal-{hashlib.sha256(repr(key).encode()).hexdigest()}")
        with contextlib.suppress(OSError):
            content = path.read_bytes()
            if content[:_DIGEST] == hashlib.sha256(content[_DIGEST:]).digest():
                return jax.export.deserialize(bytearray(content[_DIGEST:]))

    platforms = ["cuda", "rocm"] if platform == "gpu" else [platform]
    exported = jax.export.export(jax.jit(_flat(signature)), platforms=platforms)(*shapes)
    if path:
        _store(path, bytes(exported.serialize()))
    return exported


def _store(path: Path, content: bytes) -> None:
    draft = path.with_suffix(f".{secrets.token_hex(6)}")
    with contextlib.suppress(OSError):  # a cache that cannot be written only costs time
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(hashlib.sha256(content).digest() + content)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


@cache
def _sources() -> str:
    """A digest of the code that is traced."""
    package = Path(__file__).parents[1]
    files = [*package.glob("model/*.py"), *package.glob("solver/*.py")]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(files))).hexdigest()
