"""A fit's data beside its model, and its pulsars' mean profiles."""

import numpy as np
from jaxtyping import Float

from jaxpolcal.fitting.attempt import Attempt
from jaxpolcal.fitting.changes.lags import aligned_tracks
from jaxpolcal.fitting.posing import some_channels
from jaxpolcal.observing.channels import channel_blocks
from jaxpolcal.observing.noise import colouring
from jaxpolcal.observing.states import States, pulsar_of
from jaxpolcal.solution.record import Residuals

_BLOCK_CELLS = 2**15  # worked on at a time, which keeps the working arrays to tens of MB


def residuals_and_profiles(
    attempt: Attempt, variance: Float[np.ndarray, " channels"]
) -> tuple[Residuals, list[Float[np.ndarray, "channels 4 bins"]]]:
    """`variance` is that of one value, where the input gave no errors, and otherwise 1."""
    run, (count, rows) = attempt.plan.run, attempt.data.values.shape
    residuals, profiles, aligned = [], [], aligned_tracks(attempt)
    for channels in channel_blocks(count, max(_BLOCK_CELLS // rows, 1)):
        with np.errstate(all="ignore"):  # flagged channels hold zeros and infinities
            tracks = [_of_track(attempt, k, x, channels) for k, x in enumerate(aligned)]
            parts = [_of_levels(attempt, channels, variance[channels])] if run.sources else []
            parts += [part for part, _ in tracks]
            fields = (
                np.concatenate(
                    [_filled(x, parts[k]) for k, x in enumerate(field)], axis=1, dtype="f4"
                )
                for field in zip(*parts)
            )
            residuals.append(Residuals(*fields))
        profiles.append([profile.astype(np.float32) for _, profile in tracks])
    joined = Residuals(*map(np.concatenate, zip(*residuals)))
    return joined._replace(source=joined.source.astype(np.int16)), list(
        map(np.concatenate, zip(*profiles))
    )


def _filled(field: np.ndarray | float, part: Residuals) -> np.ndarray:
    """A field with a value for every cell, though it may have been given as one for many."""
    return np.broadcast_to(field, (*part.weight.shape, *np.shape(field)[2:]))


def _statistics(attempt: Attempt, channels: slice, rows: slice) -> dict[str, np.ndarray]:
    fit, values = attempt.fit, attempt.data.values[channels, rows]
    fitted = attempt.guess.max_iterations[channels, None] > 0
    return {
        "chi_squared": fit.misfit[channels, rows] / np.where(fitted & (values > 0), values, np.nan),
        "weight": np.where(values > 0, attempt.guess.weight[channels, rows], np.nan),
    }


def _of_levels(attempt: Attempt, channels: slice, variance: np.ndarray) -> Residuals:
    problem, model = attempt.data.problem, attempt.fit.levels[channels]
    levels = some_channels(problem.levels, channels, len(attempt.data.status))
    error = np.linalg.norm(colouring(levels.whitening), axis=-1) * np.sqrt(variance)[:, None, None]
    flux = np.where(levels.fit_flux[..., None], model[..., :1], 1) + 0 * error
    statistics = _statistics(attempt, channels, problem.slices[0])
    return Residuals(
        source=levels.mix.shape[-1] - 1 - levels.mix[..., ::-1].argmax(-1),
        time=levels.setting.coordinates.time,
        parallactic_angle=levels.setting.coordinates.parallactic_angle,
        lag=np.zeros(1),
        measured=levels.data / flux,
        model=model / flux,
        error=error / np.abs(flux),
        chi_squared=statistics["chi_squared"] / variance[:, None],
        weight=statistics["weight"],
    )


def _of_track(
    attempt: Attempt, index: int, aligned: States, channels: slice
) -> tuple[Residuals, np.ndarray]:
    """The residuals at the most linearly polarized longitude, and the mean profile."""
    data, fit, run = attempt.data, attempt.fit, attempt.plan.run
    source, rows, basis = (
        run.tracks[index],
        data.problem.slices[1 + index],
        data.reduced[index].basis,
    )
    track = some_channels(data.problem.tracks[index], channels, len(data.status))
    flux, states = fit.flux[channels, rows], np.nan_to_num(fit.states[index][channels])
    kept = (data.values * fit.weight)[channels, rows] > 0
    mean_flux = (np.sum(flux * kept, axis=1) / kept.sum(1))[:, None, None]
    profile, pick = source.profile(states, None if basis is None else basis[channels])
    if track.template is None:
        pick = pick * (np.arange(pick.shape[1]) < track.states[:, None])
    pick = pick[:, None, :, None]
    if track.weights is None:
        colour = colouring(track.whitening) * (mean_flux / flux[..., None])[..., None]
        measured = (colour @ (track.data @ pick))[..., 0]
        error = np.linalg.norm(colour, axis=-1) * np.linalg.norm(pick, axis=2)
    else:
        weight = (track.weights @ pick)[..., 0]
        measured, error = (track.data @ pick)[..., 0] / weight, weight / weight**2
    pulsar = pulsar_of(aligned)
    residuals = Residuals(
        source=np.array(len(run.sources) + index),
        time=track.setting.coordinates.time,
        parallactic_angle=track.setting.coordinates.parallactic_angle,
        lag=pulsar.lag if pulsar else np.zeros(1),
        measured=measured,
        model=(fit.paths[channels, rows] @ (states[:, None] @ pick))[..., 0] * mean_flux,
        error=error,
        **_statistics(attempt, channels, rows),
    )
    return residuals, profile * mean_flux
