"""The parameters to fit to one run, and the `Problem` that they make of any of its channels."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxpolcal.calibration.assumptions import choose_assumptions
from jaxpolcal.calibration.evaluate import variation_basis
from jaxpolcal.fitting.constraints import hold, solve_constraints
from jaxpolcal.fitting.problem import Problem
from jaxpolcal.measurements import Levels, Setting, Track
from jaxpolcal.model.responses import Response
from jaxpolcal.observing.run import Run
from jaxpolcal.solution import BACKEND, Variation


def stokes_names(source: str) -> list[str]:
    return [f"{source}.{stokes}" for stokes in "IQUV"]


def gain_names(candle: str) -> list[str]:
    return [f"{candle}.{parameter}" for parameter in BACKEND]


class Plan:
    def __init__(
        self, run: Run, response: Response, variations: Sequence[Variation], assume: Sequence[str]
    ):
        self.run, self.response, self.variations = run, response, tuple(variations)
        self.assumptions = choose_assumptions(run, response, assume)
        self.names = (
            *response.names,
            *(variation.name for variation in variations),
            *(name for candle in run.named("candle") for name in gain_names(candle)),
            *(name for source in run.sources for name in stokes_names(source.name)),
        )
        # The diode is the unit of flux, and a tracked source's flux is fitted row by row.
        units = [hold(f"{s.name}.I", 1.0) for s in run.sources if s.kind != "candle"]
        self.offset, self.directions = solve_constraints(
            self.names, [*units, *self.assumptions.constraints], len(run.frequency)
        )

    def index(self, names: Sequence[str]) -> list[int]:
        return [self.names.index(name) for name in names]

    def constrain(self, values: np.ndarray, channels: slice) -> np.ndarray:
        return self.offset[channels] + values @ self.directions.T

    def observed(self, levels: Levels) -> np.ndarray:
        """(channels, p) False for the parameters of a source that a channel has no data on."""
        seen = np.einsum("cn,cns->cs", np.any(levels.whitening, (2, 3)), levels.mix) > 0
        observed = np.ones((len(seen), len(self.names)), bool)
        for source, present in zip(self.run.sources, seen.T):
            own_gains = gain_names(source.name) if source.kind == "candle" else []
            observed[:, self.index(stokes_names(source.name) + own_gains)] = present[:, None]
        return observed

    def problem(self, channels: slice) -> Problem:
        """Reads the channels. `start` is left at zero."""
        run, count = self.run, len(self.run.frequency[channels])
        levels = jax.tree.map(
            lambda x: x[channels] if np.ndim(x) else np.full(count, x), run.levels
        )
        candles = [run.rows(candle)[channels] for candle in run.named("candle")]
        levels = levels._replace(setting=self._with_basis(levels.setting, candles))
        tracks = []
        for pulsar in run.pulsars:
            track = pulsar.track(channels)
            free = [1.0, 1.0, 1.0, pulsar.name not in self.assumptions.without_v]
            tracks.append(
                track._replace(
                    setting=self._with_basis(track.setting),
                    fit_flux=np.full(count, track.fit_flux),
                    free=np.tile(free, (count, 1)),
                )
            )
        directions = self.directions * self.observed(levels)[:, None]
        measured, fitted = counts(directions, levels, tracks)
        return Problem(
            start=np.zeros((count, len(self.names))),
            directions=directions,
            reference=_reference((tracks or [levels])[0].setting),
            levels=levels,
            tracks=tuple(tracks),
            degrees_of_freedom=measured - fitted,
            active=np.ones(count, bool),
        )

    def _with_basis(self, setting: Setting, candles: Sequence[np.ndarray] = ()) -> Setting:
        """A flux calibrator has gains of its own, in place of the drift."""
        hours = setting.coordinates.time
        candles = candles or [np.zeros(hours.shape)] * len(self.run.named("candle"))
        drifting = np.ones(hours.shape) - sum(candles)
        parts = [variation_basis(self.variations, hours) * drifting[..., None, None]]
        parts += [rows[..., None, None] * np.eye(3) for rows in candles]
        return setting._replace(basis=np.concatenate(parts, axis=-1))


def counts(
    directions: np.ndarray, levels: Levels, tracks: Sequence[Track]
) -> tuple[np.ndarray, np.ndarray]:
    """How many values each channel measures, and how many parameters it fits to them."""
    values = np.any(levels.whitening, axis=3)
    measured = values.sum((1, 2))
    free = np.any(directions, axis=1).sum(1) + levels.fit_flux * values.any(2).sum(1)
    for track in tracks:
        epochs = np.any(track.whitening, (2, 3)).sum(1)
        measured = measured + 4 * epochs * track.states
        fluxes = track.fit_flux * (track.states > 0) * (epochs - 1)
        free = free + track.free.sum(1) * track.states + fluxes
    return measured, free.astype(int)


def _reference(setting: Setting) -> Setting:
    """The response alone, at the epoch and at the pointing nearest to it."""
    nearest = np.argmin(np.nan_to_num(np.abs(setting.coordinates.time[0])))
    one = jax.tree.map(lambda x: x[:, nearest : nearest + 1], setting)
    return Setting(
        one.coordinates._replace(time=0 * one.coordinates.time),
        np.broadcast_to(np.eye(4), one.projection.shape),
        np.zeros_like(one.basis),
    )
