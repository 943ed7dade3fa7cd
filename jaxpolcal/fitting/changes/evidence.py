"""What a fit of every channel says of the terms, and the move to their posterior mean."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxpolcal.arrays import or_one
from jaxpolcal.fitting.attempt import Attempt, Start
from jaxpolcal.fitting.changes.jitter import between_channels, is_weighed_down, shows_jitter
from jaxpolcal.fitting.changes.slopes import radians_per_unit
from jaxpolcal.fitting.flags import response_variance
from jaxpolcal.fitting.marginal.families import Component, Model, make_model
from jaxpolcal.fitting.marginal.likelihood import Likelihood, places_of, with_means
from jaxpolcal.fitting.marginal.search import SURE
from jaxpolcal.fitting.marginal.space import Space, is_coarse, with_likely_steps
from jaxpolcal.model.chain import LAG, Amplitudes
from jaxpolcal.model.term import is_jitter
from jaxpolcal.observing.states import pulsar_of
from jaxpolcal.solution.kinds import Assumption
from jaxpolcal.solver.band import Band
from jaxpolcal.solver.evidence import Pooled
from jaxpolcal.solver.quadratic import Quadratic

_ROUNDING = 1e-11  # of an observation's information, added so that nothing is exactly free
_BY_CHANCE = 4  # σ of the pulse that a null's noise gives
_WHOLLY = 0.999  # of a coordinate lies in nulls
_NONLINEAR = 0.15  # the error of a Mueller matrix at which its fit is far from linear
_LARGEST_MOVE = 0.5  # radians in one round, beyond which the linearization means little
_FARTHEST = 0.3  # that a channel moves beyond the others, for which it is still nearly linear


class Evidence(NamedTuple):
    likelihood: Likelihood  # of each term's amplitude, less the one that is expected
    band: Band  # how the channels follow a move in that
    # For each observation by itself: a term's best amplitude, and the inverse variance of that.
    estimates: dict[str, Float[np.ndarray, " rows"]]
    weights: dict[str, Float[np.ndarray, " rows"]]
    scatter: float = 1.0  # the factor on the variance of what the sky's sources say
    present: Float[np.ndarray, " q"] = np.zeros(0)  # the coordinates about which that was gathered


def read_lags(attempt: Attempt) -> Float[np.ndarray, " rows"]:
    """Those by which the pulses were moved as they were read. The fit has only what is left."""
    rows, lags = attempt.data.rows, np.zeros(len(attempt.data.rows.times))
    for k, pulsar in enumerate(map(pulsar_of, attempt.plan.run.tracks)):
        if pulsar:
            lags[rows.track == k] = pulsar.lag
    return lags


def _departure(attempt: Attempt, name: str) -> Float[np.ndarray, " rows"]:
    extent = attempt.model.space[name]
    read = read_lags(attempt) * extent.shape if name == LAG else 0
    return attempt.amplitude(name) + read - extent.expected


def _coordinates(space: Space, names: list[str]) -> dict[str, np.ndarray]:
    """The other terms get no coordinates, but what each row says of them is still summed."""
    return {name: x.coordinates[:, : None if name in names else 0] for name, x in space.items()}


def expect_evidence(start: Start) -> None:
    """Has the device get ready for the usual case, without jitter."""
    if space := start.model.space:
        names = [name for name in space if not is_jitter(space[name].term)]
        start.data.residence.expect(start.guess, start.common, _coordinates(space, names))


def _pool(attempt: Attempt, names: list[str]) -> tuple[Pooled, np.ndarray]:
    coordinates = _coordinates(attempt.model.space, names)
    guess = attempt.pulled._replace(trusted=attempt.channels.trusted)
    return attempt.data.residence.evidence(guess, attempt.common, coordinates)


def with_model(attempt: Attempt) -> Attempt:
    """The fit with its terms' priors. A long track gets coordinates for its likely steps."""
    space, rows = dict(attempt.model.space), attempt.data.rows
    if any(map(is_coarse, space.values())):
        estimates, weights = _each_row(attempt, _pool(attempt, [])[0])
        for name in [name for name, extent in space.items() if is_coarse(extent)]:
            space[name] = with_likely_steps(space[name], rows, estimates[name], weights[name])
    return replace(
        attempt,
        model=make_model(space, rows, attempt.plan.assumptions.include(Assumption.TEMPLATE)),
    )


def gather(attempt: Attempt, rough: bool = False) -> Evidence:
    """Jitter doubles the number of coordinates, so a run that shows no sign of it goes without. A
    `rough` fit, before any move, has a misfit that could pass for a little jitter."""
    model, (channels, count) = attempt.model, attempt.guess.values.shape
    if not model.space:
        nothing = Quadratic(np.zeros(0), np.zeros((0, 0)))
        band = Band(
            attempt.quadratics, attempt.curves, nothing, np.zeros((channels, count, 0), "f4")
        )
        return Evidence(Likelihood(nothing, {}), band, {}, {})
    jitter = [name for name, x in model.space.items() if is_jitter(x.term)]
    jitters = bool(jitter and (model.of(*jitter) or is_weighed_down(attempt)))
    names = [name for name in model.space if jitters or name not in jitter]
    pooled, coupling = _pool(attempt, names)
    if not (jitters or rough) and shows_jitter(attempt, pooled):
        names, jitters = list(model.space), True
        pooled, coupling = _pool(attempt, names)

    coordinates = {name: model.space[name].coordinates for name in names}
    places = places_of({name: x.shape[1] for name, x in coordinates.items()})
    columns = np.hstack(list(coordinates.values()))
    owner = np.repeat(
        [list(model.space).index(x) for x in names], [x.shape[1] for x in coordinates.values()]
    )

    def summed(chosen: np.ndarray | bool) -> Float[np.ndarray, "q q"]:
        """The information in some of the observations."""
        of_terms = ((x, pooled.information[owner[places[k].start]]) for k, x in coordinates.items())
        return np.vstack([x.T @ (columns * (with_[owner] * chosen).T) for x, with_ in of_terms])

    curvature = summed(True) - pooled.eliminated
    gradient = np.sum(columns * pooled.gradient[owner].T, axis=0)
    band = Band(attempt.quadratics, attempt.curves, Quadratic(gradient, curvature), coupling)

    information = np.sum(columns**2 * pooled.information[owner, owner].T, axis=0)
    quadratic = _without_scale(attempt, band.of_terms, places).with_prior(_ROUNDING * information)
    present = np.concatenate([_departure(attempt, name) @ x for name, x in coordinates.items()])
    quadratic = quadratic._replace(gradient=quadratic.gradient + quadratic.curvature @ present)
    quadratic = Quadratic._make(x / noise_variance(attempt) for x in quadratic)
    signal = _has_signal(attempt)
    if (scatter := between_channels(attempt, pooled, signal, jitters)) > 1:
        quadratic = quadratic.blurred(summed(attempt.data.rows.sky) / (scatter - 1))
    # A null's fitted flux is noise, and would only confirm whatever amplitudes it was given.
    of_nulls = np.sum(columns[~signal] ** 2, axis=0) > _WHOLLY
    likelihood = Likelihood(_tied(model, quadratic, places).without(of_nulls), places)
    for name in model.ties:
        present[places[name]] = 0
    return Evidence(likelihood, band, *_each_row(attempt, pooled), scatter, present)


def noise_variance(attempt: Attempt) -> float:
    """1, unless the input has no errors."""
    fit, good = attempt.fit, attempt.channels.trusted
    if attempt.plan.run.errors_known or not good.any():
        return 1.0
    freedom = max(attempt.guess.degrees_of_freedom[good].sum(), 1)
    return max(fit.chi_squared[good].sum() / freedom, _ROUNDING * fit.turning[good].mean())


def _tied(model: Model, quadratic: Quadratic, places: dict[str, slice]) -> Quadratic:
    """The coordinate of a term that another follows moves them both."""
    gradient, curvature = (x.copy() for x in quadratic)
    for name, leader in model.ties.items():
        ratio = np.linalg.norm(model.space[name].shape) / np.linalg.norm(model.space[leader].shape)
        for array in gradient, curvature, curvature.T:
            array[places[leader]] += ratio * array[places[name]]
    return Quadratic(gradient, curvature)


def _without_scale(attempt: Attempt, quadratic: Quadratic, places: dict[str, slice]) -> Quadratic:
    """A steady factor on the gain is each channel's own. It would shrink the channels' own changes,
    and seem to gain from their priors what their marginal likelihood loses again."""
    if not any(x.parameter == "gain" for x in attempt.own_parts.found):
        return quadratic
    scale = np.zeros(len(quadratic.gradient))
    coordinates = attempt.model.space["gain"].coordinates
    scale[places["gain"]] = (1 + attempt.amplitude("gain")) @ coordinates
    return quadratic.on(np.eye(len(scale)) - np.outer(scale, scale) / (scale @ scale))


def _each_row(attempt: Attempt, pooled: Pooled) -> tuple[dict, dict]:
    weights = np.diagonal(pooled.information).T * _has_signal(attempt)
    estimates = {
        name: _departure(attempt, name) + gradient * (weight > 0) / or_one(weight)
        for name, gradient, weight in zip(attempt.model.space, pooled.gradient, weights)
    }
    return estimates, dict(zip(attempt.model.space, weights))


def _has_signal(attempt: Attempt) -> Bool[np.ndarray, " rows"]:
    fit, good, tracked = attempt.fit, attempt.channels.trusted, attempt.data.rows.track >= 0
    squares = (fit.flux**2 * (fit.weight > 0) * tracked)[good]
    power = fit.power[good] @ (squares / or_one(squares.sum(1, keepdims=True)))
    return ~tracked | (power > good.sum() + _BY_CHANCE * np.sqrt(2 * good.sum()))


def least_odds(attempt: Attempt) -> float:
    """The ln odds that a component needs. A channel that hardly knows its own response has fitted
    its noise, and all such channels then lean the same way."""
    variance = response_variance(attempt.fit, attempt.fit.covariance)[attempt.channels.trusted]
    return SURE + float(np.nansum(np.minimum(variance / _NONLINEAR**2, 1) ** 2)) / 2


class Move(NamedTuple):
    attempt: Attempt  # whose fit is still that from before the move
    radians: float  # the most that a term or a channel's own value changes
    coordinates: Float[np.ndarray, " q"]


def moved(attempt: Attempt, evidence: Evidence, components: list[Component]) -> Move:
    """To the posterior mean of those components, with the channels' values following."""
    likelihood, band, space = evidence.likelihood, evidence.band, attempt.model.space
    model = Model(space, attempt.model.families, with_means(likelihood, components))
    best = model.amplitudes()
    if LAG in space:
        best[LAG] = (
            best[LAG]
            + _between_knots(attempt, evidence, model)
            - read_lags(attempt) * space[LAG].shape
        )
    changes = {name: amplitude - attempt.amplitude(name) for name, amplitude in best.items()}
    radians = _largest(attempt, evidence, changes)
    share = _LARGEST_MOVE / max(radians, _LARGEST_MOVE)
    amplitudes = {name: attempt.amplitude(name) + share * x for name, x in changes.items()}
    move = share * _in_coordinates(attempt, evidence, changes)

    channels, curve = band.moves(move)
    # A channel that hardly knows its response could be sent anywhere.
    trusted = attempt.channels.trusted
    usual = np.median(channels[trusted], axis=0) if trusted.any() else 0
    scale = np.maximum(np.abs(attempt.channels.values), 1)
    radians = np.max(np.abs(channels / scale)[trusted], initial=radians)
    far = np.max(np.abs(channels - usual) / scale, axis=1)
    channels = usual + (channels - usual) * np.minimum(_FARTHEST / or_one(far), 1)[:, None]
    values = attempt.guess.values + channels @ attempt.common.directions.T

    gain = move @ likelihood.quadratic.curvature @ move + band.gain_of_curves(attempt.curve)
    gain = float(gain) / max(trusted.sum(), 1) if share == 1 else np.inf
    attempt = attempt.with_guess(values=values).with_common(amplitudes=amplitudes)
    for name in model.ties:  # whose move is counted in that of the term that it follows
        move[likelihood.places[name]] = 0
    return Move(replace(attempt, model=model, curve=curve, gain=gain), radians, move)


def unwrapped(attempt: Attempt) -> Attempt:
    """The same fit, without jumps of 180° in φ or the flat rotation, which change nothing."""
    found, rows = {}, attempt.data.rows
    for name in {"differential_phase", "flat_rotation"} & set(attempt.model.space):
        order = rows.in_order(attempt.model.space[name].shape != 0)
        found[name] = attempt.amplitude(name).copy()
        turns = np.unwrap(found[name][order], period=np.pi) - found[name][order]
        found[name][order] += turns - turns[np.abs(rows.times[order]).argmin()]
    return attempt.with_amplitudes(found)


def _in_coordinates(attempt: Attempt, evidence: Evidence, amplitudes: Amplitudes) -> np.ndarray:
    vector = np.zeros(len(evidence.likelihood.quadratic.gradient))
    for name, amplitude in amplitudes.items():
        vector[evidence.likelihood.places[name]] = amplitude @ attempt.model.space[name].coordinates
    return vector


def _largest(attempt: Attempt, evidence: Evidence, changes: Amplitudes) -> float:
    """The most that any term's matrix changes, in radians, where there is signal to follow it."""
    sizes = (
        x * radians_per_unit(attempt, name) * (evidence.weights[name] > 0)
        for name, x in changes.items()
        if x.any()
    )
    return np.max([np.abs(x).max() for x in sizes], initial=0)


def _between_knots(attempt: Attempt, evidence: Evidence, model: Model) -> np.ndarray | float:
    """The part of the lags that a long track's coordinates are too coarse for."""
    extent = model.space[LAG]
    if not (model.of(LAG) and is_coarse(extent)):
        return 0.0
    smooth, weight = model.amplitudes()[LAG], evidence.weights[LAG]
    left = evidence.estimates[LAG] - smooth
    variance = max(np.sum(weight * left**2 - (weight > 0)) / or_one(weight.sum()), 0)
    left *= weight * variance / (1 + weight * variance)
    return left - extent.coordinates @ (left @ extent.coordinates)
