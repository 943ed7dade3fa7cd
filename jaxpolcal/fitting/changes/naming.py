"""The backend's changes as a solution holds them.

Polynomials and steps become `variations`, with a coefficient in each channel for the sum of the
band's, its slope in frequency and the channel's own. All the rest stay `terms`.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxpolcal.arrays import or_one, wrap_phase
from jaxpolcal.fitting.attempt import AnyStart, Start
from jaxpolcal.fitting.changes.own import is_named
from jaxpolcal.fitting.drift import Changes, variations_for
from jaxpolcal.fitting.marginal.families import Component, total
from jaxpolcal.fitting.marginal.posterior import Posterior
from jaxpolcal.model.chain import factor, link_of
from jaxpolcal.model.names import BACKEND, amount_name
from jaxpolcal.model.term import in_response
from jaxpolcal.model.terms import BY_NAME
from jaxpolcal.observing.channels import channel_blocks
from jaxpolcal.solution.drift import Variation, variation_basis
from jaxpolcal.solver.band import Band

_CHANNELS = 64  # at a time, since each has a column for every coefficient of the terms


def _changes_of(components: Sequence[Component]) -> Changes:
    changes = Changes({})
    for x in components:
        parameter = link_of(x.name)
        if x.family.of_steps:
            changes |= Changes({}, ((parameter, x.label),))
        else:
            changes |= Changes({(parameter, x.family.night): int(x.label)})
    return changes


class _Projection:
    """Between an amplitude of G, γ or φ in each observation and the coefficients of variations."""

    def __init__(self, start: Start, variations: Sequence[Variation]):
        rows = start.data.rows
        basis = (
            variation_basis(variations, np.nan_to_num(rows.times)) * rows.drifting[:, None, None]
        )
        self._basis = dict(zip(BACKEND, basis.swapaxes(0, 1)))

    def coefficients(self, name: str, amplitude: np.ndarray) -> np.ndarray:
        basis = self._basis[link_of(name)]
        size = or_one(np.linalg.norm(basis, axis=0))
        return np.linalg.pinv(basis / size) / size[:, None] @ amplitude

    def amplitude(self, name: str, coefficients: np.ndarray) -> np.ndarray:
        return self._basis[link_of(name)] @ coefficients


class Naming:
    """A solution's values are `linear` times the plan's, plus a part from the band's terms."""

    def __init__(self, start: Start):
        plan, self._start = start.plan, start
        self._named = [x for x in start.model.components if is_named(x)]
        self.changes = plan.changes | _changes_of(self._named)
        for column in start.own_parts.found:
            if column.kind == "step":
                self.changes |= Changes({}, ((column.parameter, column.edge),))
            elif column.kind == "drift":
                self.changes |= Changes({(column.parameter, column.night): column.order})
        self.variations = variations_for(plan.run, plan.options, self.changes)
        self._projection = _Projection(start, self.variations)

        first = len(plan.response.names)
        self._drift = slice(first, first + len(self.variations))
        columns = dict(zip(np.flatnonzero(plan.spare).tolist(), start.own_parts.columns))
        columns = {k: x for k, x in columns.items() if x in start.own_parts.found}
        amounts = {amount_name(x.parameter): k for k, x in columns.items() if x.kind == "amount"}
        drift = [x.name for x in self.variations]
        self.names = (
            *plan.response.names,
            *drift,
            *amounts,
            *plan.names[first + len(plan.slots) :],
        )

        same = {name: k for k, name in enumerate(plan.names)} | amounts
        self.linear = np.zeros((len(self.names), len(plan.names)))
        for row, name in enumerate(self.names):
            if name in same and name not in drift:
                self.linear[row, same[name]] = 1
        for k, slot in enumerate(plan.slots, first):
            if slot in self.variations:
                self.linear[self.names.index(slot.name), k] = 1
            elif k not in amounts.values() and (k in columns or slot in plan.variations):
                parameter = columns[k].parameter if k in columns else slot.parameter
                basis = start.common.basis[k - first, BACKEND.index(parameter)]
                self.linear[self._drift, k] = self._projection.coefficients(parameter, basis)

    def _of_term(self, name: str) -> list[Component]:
        return [x for x in self._named if x.name == name]

    def _coefficients(self, name: str) -> Float[np.ndarray, " variations"]:
        return self._projection.coefficients(name, total(self._of_term(name)))

    def _factor(self, name: str) -> Float[np.ndarray, " channels"]:
        problem = self._start.data.problem
        return factor(name, problem.reference, problem.origin)

    def values(
        self, values: Float[np.ndarray, "channels p"]
    ) -> Float[np.ndarray, "channels names"]:
        """A value that is missing stays so."""
        result = np.nan_to_num(values) @ self.linear.T
        result[np.isnan(values) @ (self.linear != 0).T] = np.nan
        for name in dict.fromkeys(x.name for x in self._named):
            coefficients = self._coefficients(name)
            if name == "differential_phase":
                steps = [not x.power for x in self.variations]
                coefficients = np.where(steps, wrap_phase(coefficients), coefficients)
            result[:, self._drift] += np.outer(self._factor(name), coefficients)
        return result

    def covariance(self, posterior: Posterior, band: Band) -> Float[np.ndarray, "channels n n"]:
        """What the posterior's errors add to the covariance of those values."""
        of_drift = [
            (self._factor(name), self._coefficient_errors(posterior, name))
            for name in dict.fromkeys(x.name for x in self._start.model.components)
            if link_of(name) in BACKEND and in_response(BY_NAME[name])
        ]

        def of_some(channels: slice) -> np.ndarray:
            errors = self.linear @ band.response_to(posterior.moves, channels)
            for factors, coefficients in of_drift:
                errors[:, self._drift] += factors[channels, None, None] * coefficients
            return errors @ errors.swapaxes(1, 2)

        blocks = channel_blocks(len(band.channels.own), _CHANNELS)
        return np.concatenate([of_some(channels) for channels in blocks])

    def _coefficient_errors(self, posterior: Posterior, name: str) -> np.ndarray:
        """Of all that a term does along the variations. A drift is poorly known apart from the
        wander beside it, though their sum is well known."""
        return self._projection.coefficients(name, posterior.in_rows(self._start.model.of(name)))

    def errors_held(self, posterior: Posterior, name: str) -> Float[np.ndarray, "rows k"]:
        """The part of a term's errors that is in those of the variations."""
        if link_of(name) not in BACKEND:
            return posterior.in_rows([])
        return self._projection.amplitude(name, self._coefficient_errors(posterior, name))

    def in_variations(self, name: str) -> Float[np.ndarray, " rows"] | float:
        """The part of a term's amplitude that they hold."""
        if not self._of_term(name):
            return 0.0
        return self._projection.amplitude(name, self._coefficients(name))


def with_drift_as_parameters(start: AnyStart) -> AnyStart:
    """The same model, in which the band's polynomials and steps are parameters that it shares."""
    model, plan = start.model, start.plan
    named = [x for x in model.of(*BACKEND) if is_named(x)]
    if not named:
        return start
    spare = plan.spare
    plan = plan.with_changes(plan.changes | _changes_of(named))
    basis = start.common.basis[np.flatnonzero(spare) - len(plan.response.names)]
    start, projection = start.for_plan(plan), _Projection(start, plan.variations)
    values, amplitudes = start.guess.values.copy(), {}
    for name in dict.fromkeys(x.name for x in named):
        coefficients = projection.coefficients(name, total(x for x in named if x.name == name))
        values[:, plan.index([x.name for x in plan.variations])] += coefficients
        amplitudes[name] = start.amplitude(name) - projection.amplitude(name, coefficients)
    count = min(len(basis), plan.spare.sum())
    start.common.basis[len(plan.variations) :][:count] = basis[:count]
    parts = replace(start.own_parts, columns=start.own_parts.columns[:count])
    model = model._replace(
        components=[x for x in model.components if all(x is not y for y in named)]
    )
    curves = start.curves.with_constants(plan.index([x.name for x in plan.shared_drift]))
    start = start.with_guess(values=values).with_amplitudes(amplitudes)
    return replace(start, model=model, curves=curves, own_parts=parts)
