"""Parameterizations of the instrument's response."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxpolcal.model import decompositions as invert
from jaxpolcal.model.algebra import S0, S1, S2, S3, boost, rotation
from jaxpolcal.model.measurements import Coordinates

_TINY = 1e-30  # keeps a square root differentiable at zero, and changes no digit of a matrix


@dataclass(frozen=True, eq=False)
class Response:
    """A model of the instrument.

    `function(parameters, coordinates)` returns the Jones (2, 2) or Mueller (4, 4) matrix of one
    observation. `ideal` is the pytree of parameters that describes a perfect instrument.

    `shared` names the parameters that are common to the band, or whole branches of the pytree.

    The function must be traceable by JAX. It needs no derivatives: `jax.jacfwd` supplies them.
    """

    function: Callable[[Any, Coordinates], Array]
    ideal: Any
    name: str = "custom"
    # Jones matrices (n, 2, 2) to flat parameters (n, p), on the branch nearest an ideal feed.
    from_jones: Callable[[np.ndarray], np.ndarray] | None = field(default=None, repr=False)
    shared: tuple[str, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        """A name for each number in the pytree, in flattened order."""
        return tuple(
            jax.tree_util.keystr(path, simple=True, separator=".")
            + "".join(f"[{i}]" for i in index)
            for path, leaf in jax.tree.leaves_with_path(self.ideal)
            for index in np.ndindex(np.shape(leaf))
        )

    @property
    def ideal_values(self) -> Float[np.ndarray, " p"]:
        return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(self.ideal)], dtype=float)

    def unflatten(self, values: Any) -> Any:
        """The pytree that holds the flat `values` (p,)."""
        leaves, structure = jax.tree.flatten(self.ideal)
        edges = np.cumsum([0, *map(np.size, leaves)])
        parts = (values[a:b].reshape(np.shape(x)) for x, a, b in zip(leaves, edges, edges[1:]))
        return jax.tree.unflatten(structure, parts)


def covers(branch: str, name: str) -> bool:
    """Whether a parameter is that branch of the pytree, or lies within it."""
    return name == branch or name.startswith((f"{branch}.", f"{branch}["))


class Backend(NamedTuple):
    gain: Any = 1.0
    differential_gain: Any = 0.0
    differential_phase: Any = 0.0


class Phenomenological(NamedTuple):
    """The parameters of eq. 18. The defaults are a perfect instrument."""

    gain: Any = 1.0
    differential_gain: Any = 0.0
    differential_phase: Any = 0.0
    ellipticity_0: Any = 0.0
    orientation_0: Any = 0.0
    ellipticity_1: Any = 0.0
    orientation_1: Any = 0.0


class Algebraic(NamedTuple):
    """The parameters of eq. 13. The defaults are a perfect instrument."""

    gain: Any = 1.0
    boost_1: Any = 0.0
    boost_2: Any = 0.0
    boost_3: Any = 0.0
    rotation_1: Any = 0.0
    rotation_2: Any = 0.0
    rotation_3: Any = 0.0


class Britton(NamedTuple):
    gain: Any = 1.0
    differential_gain: Any = 0.0
    differential_phase: Any = 0.0
    boost_2: Any = 0.0
    boost_3: Any = 0.0
    rotation_2: Any = 0.0
    rotation_3: Any = 0.0


def backend(p: Any, _: Coordinates | None = None) -> Complex[Array, "2 2"]:
    """G B₁(γ) R₁(φ): two amplifiers behind an ideal feed."""
    return p.gain * boost(S1, p.differential_gain) @ rotation(S1, p.differential_phase)


def phenomenological(p: Phenomenological, _: Coordinates | None = None) -> Complex[Array, "2 2"]:
    """The Jones matrix of eq. 18, with the feed of eq. 16."""
    receptor_0 = rotation(S2, p.ellipticity_0) @ rotation(S3, p.orientation_0)
    receptor_1 = rotation(S2, p.ellipticity_1) @ rotation(S3, p.orientation_1)
    return backend(p) @ jnp.stack([receptor_0[0], receptor_1[1]])


def _polar_boost(p: Algebraic) -> Complex[Array, "2 2"]:
    """Eq. 11, as b₀σ₀ + b·σ."""
    b0 = jnp.sqrt(1 + p.boost_1**2 + p.boost_2**2 + p.boost_3**2)
    return b0 * S0 + p.boost_1 * S1 + p.boost_2 * S2 + p.boost_3 * S3


def algebraic(p: Algebraic, _: Coordinates | None = None) -> Complex[Array, "2 2"]:
    """The Jones matrix of eq. 13."""
    turn = rotation(S1, p.rotation_1) @ rotation(S2, p.rotation_2) @ rotation(S3, p.rotation_3)
    return p.gain * _polar_boost(p) @ turn


def polar(p: Algebraic, _: Coordinates | None = None) -> Complex[Array, "2 2"]:
    """PSRCHIVE's form of eq. 13, in which the three angles are one rotation vector."""
    squared = p.rotation_1**2 + p.rotation_2**2 + p.rotation_3**2
    angle = jnp.sqrt(squared + _TINY)
    axis = p.rotation_1 * S1 + p.rotation_2 * S2 + p.rotation_3 * S3
    return p.gain * _polar_boost(p) @ (jnp.cos(angle) * S0 + 1j * jnp.sinc(angle / jnp.pi) * axis)


def britton(p: Britton, _: Coordinates | None = None) -> Complex[Array, "2 2"]:
    """Eq. 19 of Britton (2000)."""
    boosts = boost(S2, p.boost_2) @ boost(S3, p.boost_3)
    return backend(p) @ boosts @ rotation(S2, p.rotation_2) @ rotation(S3, p.rotation_3)


def britton_isolated(p: Britton, _: Coordinates | None = None) -> Complex[Array, "2 2"]:
    """The same, with the two factors that Appendix B leaves free placed last."""
    about_u = boost(S2, p.boost_2) @ rotation(S2, p.rotation_2)
    return backend(p) @ about_u @ boost(S3, p.boost_3) @ rotation(S3, p.rotation_3)


RESPONSES = {
    response.name: response
    for response in [
        Response(phenomenological, Phenomenological(), "phenomenological", invert.phenomenological),
        Response(backend, Backend(), "single", invert.backend),
        Response(algebraic, Algebraic(), "algebraic", invert.algebraic),
        Response(polar, Algebraic(), "polar", invert.polar),
        Response(britton, Britton(), "britton", invert.britton),
        Response(britton_isolated, Britton(), "britton-isolated", invert.britton_isolated),
    ]
}
