"""How far the response would move if an assumption were slightly wrong."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from jaxpolcal.fitting.assumptions import constraints_of, find
from jaxpolcal.fitting.attempt import Attempt
from jaxpolcal.fitting.plan import Plan
from jaxpolcal.model.algebra import BOOSTS
from jaxpolcal.solution.kinds import Assumption

_OF_V, _OF_ANGLE = 0.01, np.radians(1)


def sensitivities(attempt: Attempt) -> dict[str, Float[np.ndarray, " channels"]]:
    """The largest move of an element of the gain-free Mueller matrix, for 1% of V or for 1°.

    The rest of a channel's values follow, as they would in a new fit.
    """
    plan, fit = attempt.plan, attempt.fit
    count, changes = fit.mueller_jacobian.shape[1], {}
    with np.errstate(all="ignore"):  # flagged channels hold zeros and infinities
        follow = np.eye(len(plan.names)) - fit.covariance @ fit.curvature
        for label, conditions in _conditions(plan):
            shifts = [
                np.outer(_size(plan, fit.values, names), plan.shifts[names])
                for names in conditions
                if names in plan.shifts
            ]
            if shifts:
                move = (follow @ np.nan_to_num(np.sum(shifts, axis=0))[..., None])[:, :count, 0]
                changes[label] = np.einsum("cp,cpij->cij", move, fit.mueller_jacobian)
        if plan.assumptions.without_v and Assumption.SOURCE_V not in changes:
            # A pulsar's states are no parameters, but the same move is a boost along V.
            along_v = BOOSTS[0 if plan.run.receiver.circular else 2]
            changes[Assumption.SOURCE_V.value] = fit.mueller @ along_v * _OF_V / 2
        gain = fit.mueller[:, :1, :1]
        return {
            label: np.abs((x - fit.mueller * x[:, :1, :1] / gain) / gain).max((1, 2))
            for label, x in changes.items()
        }


def _conditions(plan: Plan) -> Iterator[tuple[str, list[tuple[str, ...]]]]:
    """Each assumption, or hold that stands in for one, and the names in its constraints."""
    for statement in plan.assumptions.statements:
        constraints = constraints_of(statement, plan.run, plan.response)
        yield str(statement.kind), [tuple(x.coefficients) for x in constraints]
    reference = find(plan.response, "orientation_0", "rotation_3")
    for name in plan.held:
        if name.endswith(".V") or name == reference:
            yield name, [(name,)]


def _size(plan: Plan, values: np.ndarray, names: tuple[str, ...]) -> Float[np.ndarray, " channels"]:
    """The change in a constraint's value that 1% of V, or 1°, comes to."""

    def stokes(name: str, parameter: str) -> np.ndarray:
        return values[:, plan.names.index(name[:-1] + parameter)]

    if names[0].endswith(".V"):  # of a source, or of the difference between two
        beside = [stokes(name, "I") for name in names[1:] if name.endswith(".V")]
        return _OF_V * (stokes(names[0], "I") - sum(beside))
    if names[0].startswith("diode."):
        return 2 * _OF_ANGLE * np.hypot(stokes(names[0], "Q"), stokes(names[0], "U"))
    return np.full(len(values), _OF_ANGLE)
