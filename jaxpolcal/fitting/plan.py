"""The parameters to fit to one run, and the `Problem` that they make of any of its channels."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxpolcal.errors import CalibrationError
from jaxpolcal.fitting.assumptions import choose_assumptions
from jaxpolcal.fitting.drift import Changes, first_changes, is_automatic, variations_for
from jaxpolcal.fitting.options import Options, words
from jaxpolcal.model.measurements import Levels, Setting, Track
from jaxpolcal.model.responses import Response
from jaxpolcal.observing.edges import aliased_edges
from jaxpolcal.observing.noise import ignoring
from jaxpolcal.observing.run import Run
from jaxpolcal.solution.evaluate import variation_basis
from jaxpolcal.solution.regrid import Stored
from jaxpolcal.solution.solution import BACKEND, Variation
from jaxpolcal.solver.constraints import hold, position, solve_constraints, tie
from jaxpolcal.solver.problem import Problem

SPARE = "(spare)"
_MAX_STEPS = 60


def stokes_names(source: str) -> list[str]:
    return [f"{source}.{stokes}" for stokes in "IQUV"]


def gain_names(candle: str) -> list[str]:
    return [f"{candle}.{parameter}" for parameter in BACKEND]


def _with_spares(variations: tuple[Variation, ...]) -> tuple[Variation, ...]:
    """Empty terms up to a multiple of four, so that most choices of drift share compiled code."""
    spares = range(-len(variations) % 4 if variations else 4)
    return (*variations, *(Variation(f"{SPARE}{k}", "gain", 0, 0, 0, 0) for k in spares))


class Plan:
    def __init__(
        self,
        run: Run,
        response: Response,
        options: Options,
        feed: Stored | None = None,
        start: Stored | None = None,
        changes: Changes | None = None,
    ):
        self.run, self.response, self.options = run, response, options
        self.feed, self.start = feed, start or feed
        if (run.after_feed or feed) and getattr(response.ideal, "_fields", ())[:3] != BACKEND:
            raise CalibrationError(
                f"a held feed, or a diode after it, needs a model that begins with G, γ and φ, "
                f"which {response.name} does not"
            )
        self.changes = changes or first_changes(run, options)
        self.variations = variations_for(run, options, self.changes)
        self.slots = _with_spares(self.variations) if run.spans else ()
        held = {**self._stored_values(), **options.hold}
        conditioned = {*held, *options.tie, *options.prior}
        named = conditioned | set(options.tie.values())  # a term that is named has to stay
        self.automatic = is_automatic(run, options) and not named & {v.name for v in self.slots}
        self.assumptions = choose_assumptions(run, response, words(options.assume), conditioned)
        self.names = (
            *response.names,
            *(variation.name for variation in self.slots),
            *(name for candle in run.named("candle") for name in gain_names(candle)),
            *(name for source in run.sources for name in stokes_names(source.name)),
        )
        if len(set(self.names)) < len(self.names):
            raise CalibrationError(f"two parameters share a name, among {', '.join(self.names)}")
        # The diode is the unit of flux, and so is any source whose flux is not measured.
        relative = options.flux == "fitted" or run.levels.fractional
        units = [*run.named("diode"), *(run.named("tracked") if relative else [])]
        constraints = [
            *(hold(spare.name) for spare in self.slots[len(self.variations) :]),
            *(hold(f"{source}.I", 1.0) for source in units),
            *(hold(name, self._by_channel(name, x)) for name, x in held.items()),
            *(tie(*pair) for pair in options.tie.items()),
            *self.assumptions.constraints,
        ]
        channels = len(run.frequency)
        self.offset, self.directions = solve_constraints(self.names, constraints, channels)
        self.prior_mean, self.prior_weight = np.zeros((2, channels, len(self.names)))
        for name, (mean, sigma) in options.prior.items():
            column = position(self.names, name)
            if not np.all(np.asarray(sigma) > 0):
                raise CalibrationError(f"the prior on {name} needs a positive width")
            self.prior_mean[:, column] = self._by_channel(name, mean)
            self.prior_weight[:, column] = self._by_channel(name, sigma) ** -2.0

    def with_changes(self, changes: Changes) -> "Plan":
        return Plan(self.run, self.response, self.options, self.feed, self.start, changes)

    @cached_property
    def aliased(self) -> np.ndarray:
        """(channels,) the band edges that look depolarized before the fit."""
        polarization = self.run.diode_polarization
        return aliased_edges(polarization, np.zeros(len(polarization))) & (
            self.options.trim_edges is None
        )

    @cached_property
    def suspect(self) -> np.ndarray:
        """(channels,) where the diode is so depolarized that a poor fit is no surprise."""
        return self.aliased | (self.run.diode_polarization < 0.25)

    def _stored_values(self) -> dict[str, np.ndarray]:
        """The held feed, and its diode too unless a tracked source can measure that again."""
        if self.feed is None:
            return {}
        if self.response.from_jones is None or len(self.response.names) != 7:
            raise CalibrationError(
                f"a stored feed cannot be held in the model {self.response.name}"
            )
        with np.errstate(invalid="ignore"):
            values = dict(
                zip(self.response.names[3:], self.response.from_jones(self.feed.jones).T[3:])
            )
        measurable = self.run.angles and not self.run.receiver.circular
        if self.run.named("diode") and self.feed.diode is not None and not measurable:
            values |= dict(zip(stokes_names("diode")[1:], self.feed.diode.T))
        return values

    def _by_channel(self, name: str, value: Any) -> np.ndarray:
        if np.shape(value) not in ((), self.run.frequency.shape):
            raise CalibrationError(f"{name} needs one value, or one for each channel")
        return np.broadcast_to(np.asarray(value, float), self.run.frequency.shape)

    @property
    def descriptions(self) -> tuple[str, ...]:
        """Of all that is assumed."""

        def text(value: Any) -> str:
            return "a value for each channel" if np.ndim(value) else f"{value:g}"

        return (
            *self.assumptions.descriptions,
            *([f"feed: as in {self.feed.name}"] if self.feed else []),
            *(["diode-after-feed: the diode bypasses the feed"] if self.run.after_feed else []),
            *(f"hold: {name} = {text(x)}" for name, x in self.options.hold.items()),
            *(f"tie: {name} = {other}" for name, other in self.options.tie.items()),
            *(f"prior: {n} = {text(x)} ± {text(s)}" for n, (x, s) in self.options.prior.items()),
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

    def problem(self, channels: slice, read: Sequence[Track] | None = None) -> Problem:
        """Reads the channels, unless their tracks have been `read`. `start` is left at zero."""
        run, count = self.run, len(self.run.frequency[channels])
        levels = jax.tree.map(
            lambda x: x[channels] if np.ndim(x) else np.full(count, x), run.levels
        )
        fitted = self.options.flux == "fitted"
        setting = self._with_basis(levels.setting, levels)
        if self.options.flux == "invariant":  # normalized rows know nothing of a drift in gain
            setting.basis[levels.fit_flux, 0] = 0
        levels = levels._replace(setting=setting, fit_flux=levels.fit_flux & fitted)
        if self.feed and self.feed.diode is not None and not run.angles:
            # As in pac -S, a change in the diode's coherence is not allowed to move the gains.
            levels = levels._replace(
                whitening=ignoring(levels.whitening, levels.data * [0, 0, 1, 1])
            )
        tracks: list[Track] = []
        for source, track in zip(run.tracks, read or [s.track(channels) for s in run.tracks]):
            free = [1.0, 1.0, 1.0, source.name not in self.assumptions.without_v]
            fit_flux = track.fit_flux & fitted
            if track.template is not None and not run.named("diode") and not tracks:
                # One flux is held, so that G takes up the mean.
                best = np.argmax(track.flux * np.linalg.norm(track.whitening, axis=(2, 3)), axis=1)
                fit_flux[range(count), best] = False
            tracks.append(
                track._replace(
                    setting=self._with_basis(track.setting),
                    flux=track.flux if fitted else np.ones_like(track.flux),
                    fit_flux=fit_flux,
                    free=np.tile(free, (count, 1)),
                )
            )
        problem = Problem(
            start=np.zeros((count, len(self.names))),
            directions=self.directions * self.observed(levels)[:, None],
            reference=_reference((tracks or [levels])[0].setting),
            levels=levels,
            tracks=tuple(tracks),
            prior_mean=self.prior_mean[channels],
            prior_weight=self.prior_weight[channels],
            degrees_of_freedom=None,
            steps=np.full(count, _MAX_STEPS),
        )
        return problem._replace(degrees_of_freedom=np.subtract(*counts(problem)))

    def _with_basis(self, setting: Setting, levels: Levels | None = None) -> Setting:
        """A flux calibrator has gains of its own, in place of the drift."""
        hours = setting.coordinates.time
        owner = np.full(hours.shape, -1) if levels is None else levels.own_gains
        candles = [k for k, source in enumerate(self.run.sources) if source.kind == "candle"]
        parts = [variation_basis(self.slots, hours) * (owner < 0)[..., None, None]]
        parts += [(owner == k)[..., None, None] * np.eye(3) for k in candles]
        bypass = None
        if self.run.after_feed:
            bypass = np.zeros(hours.shape, bool) if levels is None else levels.mix[..., :1].any(-1)
        return setting._replace(basis=np.concatenate(parts, axis=-1), bypass=bypass)


def counts(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """How many values each channel measures, and how many parameters it fits to them."""
    values = np.any(problem.levels.whitening, axis=3)
    measured = values.sum((1, 2)) + np.count_nonzero(problem.prior_weight, axis=1)
    free = np.any(problem.directions, axis=1).sum(1)
    free += np.sum(problem.levels.fit_flux & values.any(2), axis=1)
    for track in problem.tracks:
        usable = np.any(track.whitening, (2, 3)) & (track.states > 0)[:, None]
        if track.template is not None:
            measured += 4 * usable.sum(1) * track.states
            free += usable.sum(1) + np.sum(usable & track.fit_flux, axis=1)
        elif track.weights is None:
            measured += 4 * usable.sum(1) * track.states
            fluxes = np.sum(usable & track.fit_flux, axis=1)
            free += np.count_nonzero(track.free, axis=1) * track.states + fluxes
            free -= (fluxes > 0) & track.fit_flux.all(1)  # the states take up the fluxes' scale
        else:
            measured += np.count_nonzero(track.weights, axis=(1, 2, 3))
            free += np.count_nonzero(track.free, axis=1) * track.weights.any((1, 2)).sum(1)
    return measured, free


def _reference(setting: Setting) -> Setting:
    """The response alone, at the epoch and at the pointing nearest to it."""
    nearest = np.argmin(np.nan_to_num(np.abs(setting.coordinates.time[0])))
    one = jax.tree.map(lambda x: x[:, nearest : nearest + 1], setting)
    return Setting(
        one.coordinates._replace(time=np.zeros(one.coordinates.time.shape)),
        np.broadcast_to(np.eye(4), one.projection.shape),
        np.zeros_like(one.basis),
        None if one.bypass is None else np.zeros_like(one.bypass),
    )
