"""The parameters to fit to one run, and the conditions on them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxpolcal.errors import CalibrationError
from jaxpolcal.fitting.assumptions import Assumptions, choose_assumptions, unchecked_signs
from jaxpolcal.fitting.drift import (
    Changes,
    chosen_variations,
    first_changes,
    is_automatic,
    variations_for,
)
from jaxpolcal.fitting.options import Options, words
from jaxpolcal.model.branches import by_parameter, covers, priors_by_parameter
from jaxpolcal.model.chain import Chain
from jaxpolcal.model.loading import find_terms
from jaxpolcal.model.names import (
    BACKEND,
    DIODE_POLARIZATION,
    JONES_PARAMETERS,
    gain_names,
    stokes_names,
)
from jaxpolcal.model.responses import Response
from jaxpolcal.observing.edges import aliased_edges
from jaxpolcal.observing.run import Run
from jaxpolcal.observing.states import States
from jaxpolcal.solution.drift import Variation
from jaxpolcal.solution.kinds import Assumption
from jaxpolcal.solution.regrid import Regridded
from jaxpolcal.solution.statements import Statement, state
from jaxpolcal.solver.constraints import hold, position, solve_constraints, tie

SPARE = "(spare)"
_SLOTS = 8  # drift is padded to this times a power of two, so that most choices share compiled code
_TRIED = 5  # spares, at the least, in which the channels can show changes of their own
_HOPELESS = 0.25  # the diode's raw polarization below which no amplifier can be the cause


@dataclass(frozen=True, eq=False)
class Plan:
    run: Run
    response: Response
    options: Options
    feed: Regridded | None  # to hold
    start: Regridded | None
    changes: Changes
    variations: tuple[Variation, ...]
    slots: tuple[Variation, ...]  # the variations, then spares
    own_parts: int  # how many spares the channels need for changes of their own; 0 holds them all
    automatic: bool  # whether the data are to choose the changes
    assumptions: Assumptions
    names: tuple[str, ...]
    # offset + directions @ x meets every constraint.
    offset: Float[np.ndarray, "channels p"]
    directions: Float[np.ndarray, "p p"]
    # How the offset moves with the value of each constraint, by the parameters that it names.
    shifts: dict[tuple[str, ...], Float[np.ndarray, " p"]]
    prior_mean: Float[np.ndarray, "channels p"]
    prior_weight: Float[np.ndarray, "channels p"]

    def with_changes(self, changes: Changes) -> "Plan":
        given = self.run, self.response, self.options, self.feed, self.start
        return make_plan(*given, changes, self.own_parts)

    def with_own_parts(self, count: int) -> "Plan":
        return replace(self, own_parts=count).with_changes(self.changes)

    def with_tracks(self, tracks: Sequence[States]) -> "Plan":
        """The same plan for the same sources, aligned otherwise."""
        return replace(self, run=replace(self.run, tracks=tuple(tracks)))

    @cached_property
    def aliased(self) -> Bool[np.ndarray, " channels"]:
        """The band edges that look depolarized before the fit."""
        polarization = self.run.diode_polarization
        if self.options.trim_edges is not None:
            return np.zeros(len(polarization), bool)
        return aliased_edges(polarization, np.zeros(len(polarization)))

    @cached_property
    def suspect(self) -> Bool[np.ndarray, " channels"]:
        """Where the diode is so depolarized that a poor fit is no surprise."""
        return self.aliased | (self.run.diode_polarization < _HOPELESS)

    @property
    def statements(self) -> list[Statement]:
        """All that is assumed."""

        def text(value: Any) -> str:
            return f"{value:g}" if _is_number(value) else "the values given"

        assumed = list(self.assumptions.statements)
        if self.feed:
            assumed.append(state(Assumption.FEED, file=self.feed.name))
        if self.run.after_feed:
            assumed.append(state(Assumption.DIODE_AFTER_FEED))
        for name, value in self.options.hold.items():
            assumed.append(state(Assumption.HOLD, parameter=name, value=text(value)))
        for name, other in self.options.tie.items():
            assumed.append(state(Assumption.TIE, parameter=name, other=other))
        for name, (mean, sigma) in self.options.prior.items():
            prior = state(Assumption.PRIOR, parameter=name, mean=text(mean), sigma=text(sigma))
            assumed.append(prior)
        return assumed + unchecked_signs(self.run)

    def index(self, names: Sequence[str]) -> list[int]:
        return [self.names.index(name) for name in names]

    def constrain(self, values: np.ndarray) -> Float[np.ndarray, "channels p"]:
        return self.offset + values @ self.directions.T

    @cached_property
    def chain(self) -> Chain:
        return Chain(find_terms(self.options.terms))

    @property
    def held(self) -> list[str]:
        """The parameters that the user holds."""
        return list(by_parameter(self.names, self.options.hold))

    @property
    def rotating(self) -> bool:
        """Whether the sky's rotation is measured."""
        times = self.run.tracked_times
        known = len(times) > 1 and np.isfinite(times).all() and self.run.errors_known
        return bool(self.options.sky_rotation and known)

    @property
    def shared_drift(self) -> list[Variation]:
        return chosen_variations(self.run, self.options, self.changes)

    @property
    def shared_response(self) -> list[int]:
        """The free parameters of the response that are common to the band."""
        names = [x for x in self.response.names if any(covers(b, x) for b in self.response.shared)]
        return [k for k in self.index(names) if self.directions[:, k].any()]

    @property
    def shared(self) -> list[int]:
        """Those, and the coefficients of any drift that the band shares."""
        return self.shared_response + self.index([x.name for x in self.shared_drift])

    @cached_property
    def in_common(self) -> Bool[np.ndarray, " p"]:
        """The shared parameters, and any that are tied to them."""
        moves = self.directions != 0
        return moves.any(1) & ~np.delete(moves, self.shared, axis=1).any(1)

    @property
    def spare(self) -> Bool[np.ndarray, " p"]:
        return np.array([name.startswith(SPARE) for name in self.names])

    @property
    def phases(self) -> list[int]:
        """The free parameters that are known only to within 180°, and that each channel has."""
        own = [x.name for x in self.variations if not x.power and x not in self.shared_drift]
        own += [name for candle in self.run.named("candle") for name in gain_names(candle)]
        own += self.response.names if self.response.from_jones else []
        columns = self.index([name for name in own if name.endswith("differential_phase")])
        return sorted(
            k
            for k in columns
            if np.count_nonzero(self.directions[:, k]) == 1 and not self.prior_weight[:, k].any()
        )

    @cached_property
    def observed(self) -> Bool[np.ndarray, "channels p"]:
        """False for the parameters of a source that a channel has no data on."""
        levels = self.run.levels
        seen = np.einsum("cn,cns->cs", np.any(levels.whitening, (2, 3)), levels.mix) > 0
        observed = np.ones((len(seen), len(self.names)), bool)
        for source, present in zip(self.run.sources, seen.T):
            own_gains = gain_names(source.name) if source.kind == "candle" else []
            observed[:, self.index(stokes_names(source.name) + own_gains)] = present[:, None]
        return observed


def make_plan(
    run: Run,
    response: Response,
    options: Options,
    feed: Regridded | None = None,
    start: Regridded | None = None,
    changes: Changes | None = None,
    own_parts: int = 0,
) -> Plan:
    first_fields = getattr(response.ideal, "_fields", ())[: len(BACKEND)]
    if (run.after_feed or feed) and first_fields != BACKEND:
        raise CalibrationError(
            f"a held feed, or a diode after it, needs a model that begins with G, γ and φ, "
            f"which {response.name} does not"
        )
    changes = changes or first_changes(run, options)
    variations = variations_for(run, options, changes)
    wanted = max(own_parts, _TRIED * changes.chosen)
    spares = _spares(len(variations), wanted) if run.spans else ()
    slots = (*variations, *spares)
    names = _names(run, response, slots, [term.name for term in find_terms(options.terms)])
    held = (_held_feed(run, response, feed) if feed else {}) | by_parameter(names, options.hold)
    priors = priors_by_parameter(names, options.prior)
    # A prior on a whole branch is too vague to take the place of an assumption.
    conditioned = {*held, *options.tie, *options.prior}
    named = {*conditioned, *priors, *options.tie.values()}  # a variation that is named has to stay
    assumptions = choose_assumptions(run, response, words(options.assume), conditioned)

    # The diode is the unit of flux, and so is any source whose flux is not measured.
    units = run.named("diode")
    if options.flux == "fitted" or run.levels.fractional:
        units += run.named("tracked")
    constraints = [
        *(hold(spare.name) for spare in spares if not own_parts),
        *(hold(f"{source}.I", 1.0) for source in units),
        *(hold(name, _by_channel(run, name, value)) for name, value in held.items()),
        *(tie(name, other) for name, other in options.tie.items()),
        *assumptions.constraints,
    ]
    offset, directions, shifts = solve_constraints(names, constraints, len(run.frequency))
    prior_mean, prior_weight = _priors(run, names, priors)
    return Plan(
        run=run,
        response=response,
        options=options,
        feed=feed,
        start=start or feed,
        changes=changes,
        variations=variations,
        slots=slots,
        own_parts=own_parts,
        automatic=changes.chosen
        or (is_automatic(run, options) and named.isdisjoint(slot.name for slot in slots)),
        assumptions=assumptions,
        names=names,
        offset=offset,
        directions=directions,
        shifts={tuple(x.coefficients): row for x, row in zip(constraints, shifts) if row.any()},
        prior_mean=prior_mean,
        prior_weight=prior_weight,
    )


def _spares(variations: int, wanted: int) -> tuple[Variation, ...]:
    slots = _SLOTS
    while slots < variations + wanted:
        slots *= 2
    count = slots - variations
    return tuple(Variation(f"{SPARE}{k}", "gain", 0, 0, 0, 0) for k in range(count))


def _names(
    run: Run, response: Response, slots: Sequence[Variation], terms: list[str]
) -> tuple[str, ...]:
    names = (
        *response.names,
        *(variation.name for variation in slots),
        *(name for candle in run.named("candle") for name in gain_names(candle)),
        *(name for source in run.sources for name in stokes_names(source.name)),
    )
    if len(set(names)) < len(names):
        raise CalibrationError(f"two parameters share a name, among {', '.join(names)}")
    if taken := set(names) & set(terms):
        raise CalibrationError(f"the term {min(taken)!r} has the name of a parameter")
    return names


def _is_number(value: Any) -> bool:
    return np.isscalar(value) or getattr(value, "shape", None) == ()


def _held_feed(run: Run, response: Response, feed: Regridded) -> dict[str, np.ndarray]:
    """The feed's values, and its diode's too unless a tracked source can measure those again."""
    if response.from_jones is None or len(response.names) != JONES_PARAMETERS:
        raise CalibrationError(f"a stored feed cannot be held in the model {response.name}")
    with np.errstate(invalid="ignore"):
        stored = zip(response.names, response.from_jones(feed.jones).T)
    values = {name: column for name, column in stored if name not in BACKEND}
    measurable = run.angles and not run.receiver.circular
    if run.named("diode") and feed.diode is not None and not measurable:
        values |= dict(zip(DIODE_POLARIZATION, feed.diode.T))
    return values


def _priors(run: Run, names: Sequence[str], priors: dict) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the inverse variance (channels, p) of each parameter's prior."""
    means, weights = np.zeros((2, len(run.frequency), len(names)))
    for name, (mean, sigma) in priors.items():
        column = position(names, name)
        if not np.all(np.asarray(sigma) > 0):
            raise CalibrationError(f"the prior on {name} needs a positive width")
        means[:, column] = _by_channel(run, name, mean)
        weights[:, column] = _by_channel(run, name, sigma) ** -2.0
    return means, weights


def _by_channel(run: Run, name: str, value: Any) -> Float[np.ndarray, " channels"]:
    if np.shape(value) not in ((), run.frequency.shape):
        raise CalibrationError(f"{name} needs one value, or one for each channel")
    return np.broadcast_to(np.asarray(value, float), run.frequency.shape)
