"""Parameterizations of the instrument's response."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpolcal.measurements import Coordinates
from jaxpolcal.model.algebra import S1, S2, S3, boost, rotation


@dataclass(frozen=True, eq=False)
class Response:
    """A model of the instrument.

    `function(parameters, coordinates)` returns the Jones (2, 2) or Mueller (4, 4) matrix of one
    observation. `ideal` is the pytree of parameters that describes a perfect instrument.
    """

    function: Callable[[Any, Coordinates], Array]
    ideal: Any
    name: str = "custom"
    # Jones matrices (n, 2, 2) to flat parameters (n, p), on the branch nearest an ideal feed.
    from_jones: Callable[[np.ndarray], np.ndarray] | None = field(default=None, repr=False)

    @property
    def names(self) -> tuple[str, ...]:
        """A name for each number in the pytree, in flattened order."""
        return tuple(
            jax.tree_util.keystr(path, simple=True, separator=".")
            + "".join(f"[{i}]" for i in index)
            for path, leaf in jax.tree.leaves_with_path(self.ideal)
            for index in np.ndindex(np.shape(leaf))
        )

    def unflatten(self, values: Any) -> Any:
        """The pytree that holds the flat `values` (p,)."""
        leaves, structure = jax.tree.flatten(self.ideal)
        edges = np.cumsum([0, *map(np.size, leaves)])
        parts = (values[a:b].reshape(np.shape(x)) for x, a, b in zip(leaves, edges, edges[1:]))
        return jax.tree.unflatten(structure, parts)


class Backend(NamedTuple):
    gain: Any = 1.0
    differential_gain: Any = 0.0
    differential_phase: Any = 0.0


class Phenomenological(NamedTuple):
    gain: Any = 1.0
    differential_gain: Any = 0.0
    differential_phase: Any = 0.0
    ellipticity_0: Any = 0.0
    orientation_0: Any = 0.0
    ellipticity_1: Any = 0.0
    orientation_1: Any = 0.0


def backend(p: Any, _: Coordinates | None = None) -> Array:
    """G B₁(γ) R₁(φ): two amplifiers behind an ideal feed."""
    return p.gain * boost(S1, p.differential_gain) @ rotation(S1, p.differential_phase)


def phenomenological(p: Phenomenological, _: Coordinates | None = None) -> Array:
    """Eq. 18, with the feed of eq. 16."""
    receptor_0 = rotation(S2, p.ellipticity_0) @ rotation(S3, p.orientation_0)
    receptor_1 = rotation(S2, p.ellipticity_1) @ rotation(S3, p.orientation_1)
    return backend(p) @ jnp.stack([receptor_0[0], receptor_1[1]])


def _backend_from_gains(first: np.ndarray, second: np.ndarray) -> list[np.ndarray]:
    ratio = np.log(first / second)
    return [np.sqrt(np.abs(first * second)), ratio.real / 2, ratio.imag / 2]


def _backend_from_jones(jones: np.ndarray) -> np.ndarray:
    return np.stack(_backend_from_gains(jones[:, 0, 0], jones[:, 1, 1]), axis=-1)


def _receptor(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Complex gain, ellipticity and orientation of a receptor 0 whose Jones row is (x, y)."""
    q, cross = np.abs(x) ** 2 - np.abs(y) ** 2, 2 * x.conj() * y
    ellipticity = np.arctan2(cross.imag, np.hypot(q, cross.real)) / 2
    orientation = np.arctan2(cross.real, q) / 2
    along = x * np.cos(orientation) + y * np.sin(orientation)
    return along / np.cos(ellipticity), ellipticity, orientation


def _phenomenological_from_jones(jones: np.ndarray) -> np.ndarray:
    first, *angles_0 = _receptor(jones[:, 0, 0], jones[:, 0, 1])
    second, *angles_1 = _receptor(jones[:, 1, 1].conj(), -jones[:, 1, 0].conj())
    return np.stack([*_backend_from_gains(first, second.conj()), *angles_0, *angles_1], axis=-1)


RESPONSES = {
    response.name: response
    for response in [
        Response(
            phenomenological, Phenomenological(), "phenomenological", _phenomenological_from_jones
        ),
        Response(backend, Backend(), "single", _backend_from_jones),
    ]
}
