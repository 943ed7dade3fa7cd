"""The whole measurement equation, as one pure function."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpolcal.arrays import AnyArray
from jaxpolcal.errors import CalibrationError
from jaxpolcal.model.calibration import receptor_order
from jaxpolcal.model.chain import LAG, ROTATION, Amplitudes, Chain, link_of
from jaxpolcal.model.loading import find_response, find_terms
from jaxpolcal.model.measurements import TYPICAL, Circumstances, Coordinates, Setting
from jaxpolcal.model.names import BACKEND
from jaxpolcal.model.paths import instrument, product, signal_paths
from jaxpolcal.model.responses import Response
from jaxpolcal.model.term import Term
from jaxpolcal.model.terms import BY_NAME

_PATHS = {
    "source": ("pulse", "sky", "feed", "backend"),
    "diode": ("diode", "feed", "backend"),
    "candle": ("feed", "backend", "candle"),
    "diode-after-feed": ("diode", "backend"),
}


def predict(
    model: str | Response,
    parameters: Any,
    stokes: Float[AnyArray, "*#n 4"],
    at: Coordinates | None = None,
    *,
    path: Literal["source", "diode", "candle", "diode-after-feed"] = "source",
    changes: Sequence[Float[AnyArray, "*#n"]] = (0.0, 0.0, 0.0),
    rotation: Float[AnyArray, "*#n"] = 0.0,
    circular: bool = False,
    terms: Sequence[Term] = (),
    amplitudes: Mapping[str, Float[AnyArray, "*#n"]] | None = None,
    reference: Coordinates | None = None,
) -> Float[Array, "*n 4"]:
    """The I, Q, U, V that an instrument records. Leading axes broadcast.

    Args:
        model: A `Response`, or the name of a built-in one.
        parameters: Of one channel, as a pytree like the model's `ideal`. Use `jax.vmap` for more.
        stokes: I, Q, U, V of the source.
        at: Where and when each observation is made. A source needs its `parallactic_angle`.
        path: As in Table 1 of the paper. Only a "source" is turned by the parallactic and feed
            angles. A "candle" differs from the "diode" by the gains that `changes` give it.
        changes: G/G₀ − 1, Δγ and Δφ after the response: drift, or a flux calibrator's own gains.
        rotation: Radians to add to the parallactic angle; −RM λ² for Faraday rotation.
        circular: Whether the feeds are circular.
        terms: Your own, to add to the built-in ones.
        amplitudes: Of each of those, and of any built-in term, by name. One that is not on the
            `path` has no effect.
        reference: The `frequency` and `elevation` at which the built-in terms that grow with those
            are zero.
    """
    response, at = find_response(model), Coordinates() if at is None else at
    if path not in _PATHS:
        raise CalibrationError(f"unknown path {path!r}; there are: {', '.join(_PATHS)}")
    if _outline(parameters) != _outline(response.ideal):
        raise CalibrationError(
            f"the parameters must be a pytree with the structure and shapes of {response.ideal}; "
            "use jax.vmap for several channels"
        )
    stokes = jnp.asarray(stokes, float)
    if stokes.shape[-1:] != (4,):
        raise CalibrationError(f"stokes has the shape {stokes.shape}, but must end with I, Q, U, V")
    chain = Chain(find_terms(terms))
    acting = _acting(chain, amplitudes or {}, path, reference)
    known = [getattr(at, name) for name in Circumstances._fields]
    given = *known, *changes, rotation, *acting.values()
    shape = jnp.broadcast_shapes(stokes.shape[:-1], *map(np.shape, given))

    def flat(values: AnyArray) -> Float[Array, " n"]:
        return jnp.broadcast_to(jnp.asarray(values, float), shape).ravel()

    where, zero = Circumstances(*map(flat, known)), flat(0.0)
    order, turned = np.array(receptor_order(circular)), path == "source"
    setting = Setting(
        coordinates=where,
        angle=where.parallactic_angle + where.feed_angle if turned else zero,
        receptors=jnp.broadcast_to(jnp.eye(4)[order], (len(zero), 4, 4)),
        bypass=zero == 0 if path == "diode-after-feed" else None,
    )
    values = jnp.concatenate(
        [jnp.ravel(jnp.asarray(x, float)) for x in jax.tree.leaves(parameters)]
    )
    links = dict(zip(BACKEND, map(flat, changes), strict=True))
    links[ROTATION] = flat(rotation) if turned else zero
    for name, amplitude in acting.items():
        scale = BY_NAME[name].factor(where, reference or where) if name in BY_NAME else 1
        links[link_of(name)] = links.get(link_of(name), 0) + flat(amplitude) * scale
    paths = signal_paths(chain, instrument(response, values, setting), links, setting)
    source = jnp.broadcast_to(stokes, (*shape, 4)).reshape(-1, 4).T
    return product(paths, source[:, None])[np.argsort(order), 0].T.reshape(*shape, 4)


def _acting(chain: Chain, amplitudes: Amplitudes, path: str, reference: Coordinates | None) -> dict:
    """The amplitudes of the terms that lie on a path."""
    if missing := [x.name for x in chain.own if x.name not in amplitudes]:
        raise CalibrationError(f"`amplitudes` needs one for the term {missing[0]!r}")
    known = [name for name in chain.terms if name != LAG]
    for name in amplitudes:
        if name not in known:
            raise CalibrationError(f"there is no term {name!r}, only: {', '.join(known)}")
        relative = name in BY_NAME and np.isnan(BY_NAME[name].factor(TYPICAL, Coordinates()))
        if relative and reference is None:
            raise CalibrationError(f"the term {name!r} needs a `reference`, at which it is zero")
    return {name: x for name, x in amplitudes.items() if chain.terms[name].where in _PATHS[path]}


def _outline(tree: Any) -> tuple:
    return jax.tree.structure(tree), list(map(jnp.shape, jax.tree.leaves(tree)))
