"""A term of the measurement equation. Importing this does not import JAX."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

from jaxtyping import Float

from jaxpolcal.arrays import AnyArray
from jaxpolcal.model.measurements import Circumstances, Coordinates
from jaxpolcal.model.priors import Constant, Jitter, Prior

Amplitude: TypeAlias = Float[AnyArray, "*n"]
Mueller: TypeAlias = Float[AnyArray, "*n 4 4"]

IN_RESPONSE = ("feed", "backend")  # the places that every source's signal passes through


@dataclass(frozen=True)
class Term:
    """A factor in the measurement equation, with an amplitude that the whole band shares.

    Args:
        name: Under which `Solution.terms` has it.
        function: `function(x, at)` returns the Jones (2, 2) or Mueller (4, 4) matrix of one
            observation, at the amplitude `x` and the `Coordinates` `at`. It must be traceable by
            JAX, and the identity at x = 0.
        where: "sky" acts on a tracked source, before the parallactic angle, and "diode" on the
            diode's own scans. "feed" comes just before the response, and "backend" after it.
        prior: On the amplitude: `Constant`, `Smooth`, `Steps`, or a sum of them.
    """

    name: str
    function: Callable[[Any, Coordinates], Any]
    where: Literal["sky", "diode", "feed", "backend"] = "sky"
    prior: Prior | tuple[Prior, ...] = Constant(1.0)

    def matrices(self, x: Amplitude, at: Circumstances) -> Mueller:
        """The Mueller matrices of any number of observations."""
        from jaxpolcal.model.host import term_matrices  # which imports JAX

        return term_matrices(self.function, x, at)


def priors_of(term: Term) -> tuple[Prior, ...]:
    return term.prior if isinstance(term.prior, tuple) else (term.prior,)


def is_jitter(term: Term) -> bool:
    return isinstance(priors_of(term)[0], Jitter)


def is_constant(term: Term) -> bool:
    return all(isinstance(prior, Constant) for prior in priors_of(term))


def in_response(term: Term) -> bool:
    return term.where in IN_RESPONSE and not is_jitter(term)
