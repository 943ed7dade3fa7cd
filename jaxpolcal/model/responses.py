"""A model of the instrument, as the fit sees it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxpolcal.model.branches import leaf_names
from jaxpolcal.model.measurements import Coordinates
from jaxpolcal.model.parameterizations import BUILT_IN
from jaxpolcal.model.term import Term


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
        return leaf_names(self.ideal)

    @property
    def ideal_values(self) -> Float[np.ndarray, " p"]:
        return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(self.ideal)], dtype=float)

    def unflatten(self, values: Any) -> Any:
        """The pytree that holds the flat `values` (p,)."""
        leaves, structure = jax.tree.flatten(self.ideal)
        edges = np.cumsum([0, *map(np.size, leaves)])
        parts = (values[a:b].reshape(np.shape(x)) for x, a, b in zip(leaves, edges, edges[1:]))
        return jax.tree.unflatten(structure, parts)


@cache
def as_response(term: Term) -> Response:
    """A term as a model whose one parameter is its amplitude, so that the same code checks both."""
    name, function = term.name, term.function
    return Response(lambda p, at: function(p[name], at), {name: 0.0}, f"({name})")


RESPONSES = {name: Response(x.function, x.ideal, name, x.inverse) for name, x in BUILT_IN.items()}
