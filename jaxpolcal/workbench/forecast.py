"""The errors to expect from an observation that has not been made yet."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Unpack

import erfa
import jax
import numpy as np

from jaxpolcal.errors import CalibrationError
from jaxpolcal.fitting.assumptions import nominal_diode
from jaxpolcal.fitting.attempt import Start, begin
from jaxpolcal.fitting.changes.evidence import gather
from jaxpolcal.fitting.changes.slopes import require_own_terms
from jaxpolcal.fitting.diagnosis import Diagnosis
from jaxpolcal.fitting.intake import make_plans
from jaxpolcal.fitting.marginal.families import Component, Model, make_model
from jaxpolcal.fitting.marginal.space import find_space
from jaxpolcal.fitting.measuring import reduce
from jaxpolcal.fitting.options import Keywords, Options, takes_options
from jaxpolcal.fitting.results import assemble, require_solved
from jaxpolcal.model.host import on_the_host
from jaxpolcal.model.paths import predict_levels
from jaxpolcal.model.priors import Constant
from jaxpolcal.observing.arrays import Observations
from jaxpolcal.simulation.truth import model_profile
from jaxpolcal.solution.kinds import Finding
from jaxpolcal.solution.solution import Solution
from jaxpolcal.solution.statements import state
from jaxpolcal.solver.constraints import position
from jaxpolcal.solver.curvature import split_values
from jaxpolcal.solver.problem import Problem
from jaxpolcal.solver.reference import paths_of

_CANDLE = 30.0  # the sky and system towards a flux calibrator, in units of the diode
_DIODE_POLARIZATION = 0.9  # as in the paper's Figure 2
_DIODE_SCANS = 5  # as in its run
_BINS = 1024
_ANY_MJD = 60_000  # only the times from transit matter


@takes_options
def forecast(
    hour_angles: Any,
    *,
    declination: float,
    latitude: float,
    signal_to_noise: float,
    profile: Any = None,
    diode_signal_to_noise: float | None = None,
    diode_hour_angles: Any = None,
    candle_signal_to_noise: float | None = None,
    parameters: Mapping[str, float] | None = None,
    frequency: float = 1400.0,
    circular: bool = False,
    **options: Unpack[Keywords],
) -> Solution:
    """The one-channel solution of noise-free data. Its `errors` come from the curvature alone.

    Args:
        hour_angles: Hours, one for each sub-integration.
        declination: Of the source, in degrees.
        latitude: Of an alt-az telescope, in degrees.
        signal_to_noise: The pulse peak over the noise in one bin, channel and sub-integration.
        profile: I, Q, U, V (4, bins), or (4,) for a steady source. The default is the simulator's
            pulsar in 1024 bins.
        diode_signal_to_noise: Of the diode's on minus off, in each observation of it. None plans
            for no diode.
        diode_hour_angles: When it is observed; by default five times, evenly through the track.
        candle_signal_to_noise: Of the total intensity towards a flux calibrator, system noise
            included. None plans for none.
        parameters: True values by name, where they are not those of a perfect instrument with a
            diode that is 90% polarized; and the amplitudes of your `terms`, if not zero.
        frequency: MHz, for a model that depends on it.
        circular: Whether the feeds are circular.

    Of `solve`'s options, those about files do not apply.
    """
    chosen, hours = Options(**options), np.ravel(hour_angles).astype(float)
    stokes = np.asarray(model_profile(_BINS) if profile is None else profile, float)
    if not len(hours) or len(stokes) != 4 or not stokes[0].max() > 0:
        raise CalibrationError("a forecast needs hour angles, and a profile of I, Q, U, V")
    if chosen.paper or chosen.bins is not None or chosen.flux == "invariant":
        raise CalibrationError("a forecast is for all of the pulse, with fitted or constant flux")
    stokes = stokes.reshape(4, -1) / stokes[0].max()
    pulsed = stokes.shape[1] > 1
    # Four states with the same moments as all the bins give the same curvature.
    baseline = stokes.mean(1, keepdims=True) if pulsed else 0
    states = np.linalg.qr((stokes - baseline).T).R.T

    def planned(hours: np.ndarray, ratio: float, shape: tuple = (4,), **rest: Any) -> Observations:
        place = np.radians(15 * hours), np.radians(declination), np.radians(latitude)
        if not ratio > 0:
            raise CalibrationError("a signal-to-noise ratio must be positive")
        return Observations(
            np.ones((1, len(hours), *shape)),
            1 / ratio,
            parallactic_angle=erfa.hd2pa(*place),
            time=_ANY_MJD + hours / 24,
            hour_angle=place[0],
            elevation=erfa.hd2ae(*place)[1],
            declination=place[1],
            frequency=frequency,
            circular=circular,
            **rest,
        )

    observations = [planned(hours, signal_to_noise, states.T.shape if pulsed else (4,))]
    if np.any(observations[0].elevation < 0):
        raise CalibrationError("the source is below the horizon at some of those hour angles")
    if diode_signal_to_noise is not None:
        when = np.linspace(hours.min(), hours.max(), _DIODE_SCANS)
        when = when if diode_hour_angles is None else np.ravel(diode_hour_angles)
        observations.append(planned(when, diode_signal_to_noise, kind="diode"))
    if candle_signal_to_noise is not None:
        for kind in ("candle", "candle+diode"):
            observations.append(planned(hours[-1:], candle_signal_to_noise / _CANDLE, kind=kind))

    (plan,) = make_plans(observations, chosen)
    truth = dict(zip(plan.response.names, plan.response.ideal_values))
    diode = _DIODE_POLARIZATION * nominal_diode(plan.run)
    truth |= {"candle.I": _CANDLE, **dict(zip(["diode.Q", "diode.U", "diode.V"], diode))}
    truth |= {f"source.{name}": value for name, value in zip("IQUV", stokes[:, 0])}
    values = np.array([[truth.get(name, 0.0) for name in plan.names]])
    amplitudes = dict.fromkeys((term.name for term in plan.chain.own), 0.0)
    for name, value in (parameters or {}).items():
        if name in amplitudes:
            amplitudes[name] = value
        else:
            values[0, position(plan.names, name)] = value
    start = _with_own_terms(begin(plan, tuple(map(reduce, plan.run.tracks))), amplitudes)
    start = start.with_guess(values=plan.constrain(values), max_iterations=np.ones(1, int))
    attempt = start.for_problem(_noise_free(start, states)).fitted()
    fit = attempt.fit._replace(converged=np.ones(1, bool), noisiness=np.zeros(1))
    attempt = replace(attempt, fit=fit)
    solution = assemble(attempt, [state(Finding.FORECAST)], Diagnosis(), gather(attempt))
    require_solved([solution], [])
    return replace(
        solution, profiles={}, residuals=None, chi_squared=np.full(1, np.nan), evidence=None
    )


def _with_own_terms(start: Start, amplitudes: dict[str, float]) -> Start:
    """Only their constant parts are uncertain, since the data have to show what any other is."""
    rows = start.data.rows
    space = {name: x for name, x in find_space(start.plan, rows).items() if name in amplitudes}
    given = {name: amplitudes[name] * extent.shape for name, extent in space.items()}
    space = {name: x._replace(expected=given[name]) for name, x in space.items()}
    constants = [
        x for x in make_model(space, rows, False).families if isinstance(x.prior, Constant)
    ]
    components = [Component(x, 0, x.prior.scale, values=np.zeros(1)) for x in constants]
    start = replace(start, model=Model(space, constants, components)).with_amplitudes(given)
    require_own_terms(start)
    return start


def _noise_free(start: Start, states: np.ndarray) -> Problem:
    response, common, problem = start.plan.response, start.common, start.data.problem
    channel = jax.tree.map(lambda x: x[0], problem)

    def predict(values: jax.Array) -> tuple:
        paths = paths_of(response, channel, common, values)
        *_, sources = split_values(response, common, values)
        levels = channel.levels._replace(fit_flux=np.zeros_like(channel.levels.fit_flux))
        steady = predict_levels(levels, paths[..., channel.slices[0]], sources.reshape(-1, 4))
        pulses = (
            track.whitening @ paths[..., rows].transpose(2, 0, 1) @ states
            for track, rows in zip(channel.tracks, channel.slices[1:])
        )
        return steady[:, 0].T, *pulses

    with on_the_host():
        steady, *pulses = (np.asarray(x)[None] for x in jax.jit(predict)(start.guess.values[0]))
    return problem._replace(
        levels=problem.levels._replace(data=steady),
        tracks=tuple(track._replace(data=x) for track, x in zip(problem.tracks, pulses)),
    )
