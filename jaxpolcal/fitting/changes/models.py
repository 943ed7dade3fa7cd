"""Weighs drift, the sky's rotation and a diode's own changes against each other."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxpolcal.fitting.attempt import Attempt
from jaxpolcal.fitting.changes import diode, noise, rotation, selection
from jaxpolcal.fitting.checks import templates
from jaxpolcal.fitting.checks.cells import weighted_cells
from jaxpolcal.fitting.checks.patterns import find_patterns
from jaxpolcal.fitting.courses import Loose, Sky, Term
from jaxpolcal.fitting.drift import Changes, chosen_variations
from jaxpolcal.solver.problem import Effect
from jaxpolcal.solver.quadratic import Quadratic

_PRICE = 11.0  # of a term, in χ²: about the logarithm of the number of values, as in the BIC
_STAYING = 0.3  # of a price is given to the present model, so that equal ones do not alternate
_USUAL_ORDER = 3  # of φ, up to which its drift is taken as it comes


class Model(NamedTuple):
    score: float
    changes: Changes
    sky: Sky
    loose: Loose = Loose.NOT

    @property
    def is_usual(self) -> bool:
        """Whether it has nothing but a slow drift in φ, which would be a poor imitation."""
        slow = all(
            name == "differential_phase" and order <= _USUAL_ORDER
            for (name, _), order in self.changes.orders.items()
        )
        return slow and self.loose is Loose.NOT and not (self.changes.steps or self.sky.processes)


def best_model(attempt: Attempt, evidence: Quadratic, scatter: np.ndarray) -> Model:
    prices = _PRICE * scatter + noise.bias(attempt)
    model = _with_or_without_diode(attempt, evidence, scatter, prices)
    # A term is believed only if it gains more than it could by imitating a pattern.
    if not model.is_usual and (least := _imitable(attempt)) > prices.min():
        model = _with_or_without_diode(attempt, evidence, scatter, np.maximum(prices, least))
    return model


def _imitable(attempt: Attempt) -> float:
    """The χ² that drift, steps or rotation could gain over the band by imitating a pattern."""
    sources = weighted_cells(attempt)
    patterns = find_patterns(attempt.plan, [cells.within_pulse() for cells in sources])
    patterns += [pattern for _, pattern in templates.check(attempt, sources) if pattern]
    return float(sum(pattern.absorbed for pattern in patterns) * attempt.channels.trusted.sum())


def drift_of(attempt: Attempt, changes: Changes) -> list[Term]:
    variations = chosen_variations(attempt.plan.run, attempt.plan.options, changes)
    return selection.drift_terms(variations, attempt.data.rows)


def _with_or_without_diode(
    attempt: Attempt, evidence: Quadratic, scatter: np.ndarray, prices: np.ndarray
) -> Model:
    """What the diode does by itself has no say in the drift."""
    courses, rows = attempt.courses, attempt.data.rows
    plain = _search(attempt, evidence, scatter, prices)
    if not (candidates := diode.candidates(attempt.plan, rows)):
        return plain

    def beside(model: Model, loose: Loose, *others: Term) -> Model:
        """The same terms with another change in the diode, and their score."""
        terms = [*drift_of(attempt, model.changes), *model.sky.terms, *others]
        before, after = (
            prices[Effect.DIFFERENTIAL_PHASE]
            * (candidates.get(x, 0) - _STAYING * (x is attempt.loose))
            - courses.solve(evidence, [*terms, *diode.own_terms(rows, x)])[1]
            for x in (model.loose, loose)
        )
        return model._replace(score=model.score + after - before, loose=loose)

    def searched(loose: Loose) -> Model:
        terms = diode.own_terms(rows, loose)
        model = _search(attempt, courses.given(evidence, terms, *Effect), scatter, prices)
        nothing = beside(Model(0, Changes({}), Sky()), loose)
        return model._replace(score=model.score + nothing.score, loose=loose)

    if plain.is_usual and all(beside(plain, x).score > plain.score for x in candidates):
        return plain
    freest = searched(Loose.WANDERING)
    any_gain = Term(Effect.GAIN, courses.matrices[Effect.GAIN])  # which that model had no need of
    likeliest = min(candidates, key=lambda loose: beside(freest, loose, any_gain).score)
    # The present one is among them, or equivalent models would take turns for ever.
    tried = {likeliest, Loose.DRIFTING, attempt.loose} - {Loose.WANDERING, Loose.NOT}
    if Loose.LAST in candidates and diode.is_reset(attempt.plan):
        tried.add(Loose.LAST)
    others = (searched(x) for x in Loose if x in tried)
    return min(plain, freest, *others, key=lambda model: model.score)


def _search(
    attempt: Attempt, evidence: Quadratic, scatter: np.ndarray, prices: np.ndarray
) -> Model:
    """Drift and rotation can imitate each other, so each gets its turn at being chosen first."""
    plan, rows, courses = attempt.plan, attempt.data.rows, attempt.courses
    processes, flat = rotation.candidates(rows, courses), Effect.FLAT_ROTATION
    models: list[Model] = []

    def consider(changes: Changes) -> Model:
        if all(changes != model.changes for model in models):
            drift = drift_of(attempt, changes)
            sky = rotation.select(processes, courses, evidence, drift, scatter[flat], prices[flat])
            score = selection.price_of(changes, plan, prices) - courses.solve(evidence, drift)[1]
            staying = _STAYING * prices.min() * (changes == plan.changes)
            models.append(Model(score + sky.score - staying, changes, sky))
        return min(models, key=lambda model: model.score)

    def beside(sky: Sequence[Term]) -> Model:
        return consider(selection.select(plan, rows, courses, evidence, sky, prices))

    best = consider(plan.changes)
    if not plan.automatic:
        return best
    if not best.sky.processes:
        best = beside([])
    if processes and (best.sky.processes or best.changes.steps):
        best = beside(rotation.free_rotation(courses))
        best = beside(best.sky.terms)
        # Drift alone is slow to imitate a rotation, so it tries only if any drift at all could win.
        any_drift = [Term(effect, courses.matrices[effect]) for effect in Effect if effect < flat]
        if -courses.solve(evidence, any_drift)[1] < best.score:
            best = beside([])
    return best
