"""Values that are given for whole branches of a pytree of parameters."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxpolcal.errors import CalibrationError


def leaf_names(tree: Any) -> tuple[str, ...]:
    """A name for each number in a pytree, in flattened order."""
    return tuple(
        jax.tree_util.keystr(path, simple=True, separator=".") + "".join(f"[{i}]" for i in index)
        for path, leaf in jax.tree.leaves_with_path(tree)
        for index in np.ndindex(np.shape(leaf))
    )


def covers(branch: str, name: str) -> bool:
    """Whether a parameter is that branch of the pytree, or lies within it."""
    return name == branch or name.startswith((f"{branch}.", f"{branch}["))


def by_parameter(names: Sequence[str], given: Mapping[str, Any]) -> dict[str, Any]:
    """Each parameter's value, from the smallest branch that has one.

    A branch takes a pytree or an array like itself, or else one value for all its parameters.
    """
    found: dict[str, Any] = {}
    for branch in given:
        inner = [x for x in given if x != branch and covers(branch, x)]
        for name, value in _within(names, branch, given[branch]):
            if not any(covers(x, name) for x in inner):
                found[name] = value
    return found


def _within(names: Sequence[str], branch: str, value: Any) -> Iterator[tuple[str, Any]]:
    covered = [name for name in names if covers(branch, name)]
    if covered in ([], [branch]):
        return iter([(branch, value)])
    named = isinstance(value, Mapping) or hasattr(value, "_fields")
    tree = {branch: np.asarray(value) if isinstance(value, list | tuple) and not named else value}
    if named or list(leaf_names(tree)) == covered:
        leaves = jax.tree.leaves(tree)
        return zip(leaf_names(tree), (x for leaf in leaves for x in _numbers(leaf)))
    return ((name, value) for name in covered)


def _numbers(leaf: Any) -> list:
    return list(leaf.ravel()) if np.ndim(leaf) else [leaf]


def priors_by_parameter(names: Sequence[str], given: Mapping[str, Any]) -> dict[str, tuple]:
    """The same for a mean and a sigma."""
    for branch, prior in given.items():
        if not (hasattr(prior, "__len__") and len(prior) == 2):
            raise CalibrationError(f"the prior on {branch} needs a mean and a sigma")
    means, sigmas = (by_parameter(names, {x: pair[k] for x, pair in given.items()}) for k in (0, 1))
    if lacking := set(means) - set(sigmas):
        raise CalibrationError(f"the prior on {min(lacking)} needs a sigma")
    return {name: (mean, sigmas[name]) for name, mean in means.items()}


def as_branches(names: Sequence[str], chosen: Sequence[str]) -> list[str]:
    """The chosen parameters, with an array's name in place of all its elements."""
    arrays = (name.partition("[")[0] for name in chosen)
    whole = {x for x in arrays if all(name in chosen for name in names if covers(x, name))}
    shown = (next((x for x in whole if covers(x, name)), name) for name in chosen)
    return list(dict.fromkeys(shown))
