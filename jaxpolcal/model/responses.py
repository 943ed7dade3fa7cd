"""A model of the instrument, as the fit sees it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxpolcal.model.measurements import Coordinates
from jaxpolcal.model.parameterizations import BUILT_IN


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


RESPONSES = {name: Response(x.function, x.ideal, name, x.inverse) for name, x in BUILT_IN.items()}
