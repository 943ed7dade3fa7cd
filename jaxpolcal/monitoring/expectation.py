"""What the rest of a campaign says of one night, with the doubts that go with it."""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpolcal.model.names import DIODE_POLARIZATION
from jaxpolcal.monitoring.history import History
from jaxpolcal.monitoring.nights import on_channels
from jaxpolcal.monitoring.readings import SIGNATURE, SYSTEM, WANDER
from jaxpolcal.monitoring.series import Gaussian, Pooled
from jaxpolcal.solution.front_end import NAMES, FrontEnd, mueller_factor
from jaxpolcal.solution.kinds import Assumption, Finding
from jaxpolcal.solution.statements import Statement, state

_WORTH_SAYING = 0.005  # in the Mueller matrix, or of a flux density: half of what lowers a verdict


class Expectation(NamedTuple):
    front_end: FrontEnd
    frequency: Float[np.ndarray, " channels"]
    free: dict[str, Gaussian]  # the feed and the diode in the common frame; empty if none is known
    boost: Gaussian  # from there to the truth
    angle: float  # the variance of the turn about V, from there to the truth
    flux: Gaussian  # the logarithm of the diode's, in mJy
    system: Gaussian  # the logarithm of its noise, in units of the diode
    wander: list[float]  # in an hour: of the gain-free Mueller matrix, and of its gain
    assumptions: list[Statement]
    findings: list[Statement]

    def on(self, frequency: np.ndarray) -> "Expectation":
        """On other channels."""

        def paired(x: Gaussian) -> Gaussian:
            valid = np.isfinite(x.mean)
            mean, variance = on_channels(np.column_stack(x), self.frequency, valid, frequency).T
            return Gaussian(mean, np.abs(variance))

        free = {name: paired(x) for name, x in self.free.items()}
        boost, flux, system = map(paired, (self.boost, self.flux, self.system))
        return self._replace(frequency=frequency, free=free, boost=boost, flux=flux, system=system)


def typical(values: np.ndarray) -> float:
    """The median of those that are known, or else 0."""
    known = values[np.isfinite(values)]
    return float(np.median(known)) if known.size else 0.0


class Expectations:
    def __init__(self, history: History):
        self._history, self._nights = history, history.nights
        self._tracks, self._matched = (
            history.era_total(self._nights.are(role)) for role in ("track", "matched")
        )
        self._wander = [typical(self._nights.series(name).values) for name in WANDER]
        self._searched, self._system = cache(self._pooled_sub_bands), dict[int, Gaussian]()
        for source in set(self._nights.sources):
            system = history.system(own := np.flatnonzero(self._nights.sources == source))
            self._system |= {night: system.at(k) for k, night in enumerate(own.tolist())}
        # With circular feeds the diode defines the frame, so its unsteadiness shows in the boost.
        # Its phase cannot be told from the ionosphere, and is taken to be as unsteady.
        circular = history.front_end.receiver.circular and history.free
        self._unsteady_angle = history.boost.scatter if circular else 0.0
        # A channel that its era has not measured takes nothing from another, unless they all must.
        seen = history.era_total(next(iter(history.measurements.values())).measured) > 0
        self._known = seen | ~seen.any(1, keepdims=True)

    def of(self, night: int) -> Expectation:
        history, own = self._history, self._nights.nights[night]
        odd, (flux_doubt, flux_findings) = self._odd(night), self._doubt_of_flux(night)
        free = {}
        for name, pooled in history.free.items():
            mean, variance = pooled.from_others.at(night)
            if name in odd and (own.role == "track" or name in DIODE_POLARIZATION):
                variance = variance + history.eras.outliers[night][name]  # the night knows best
            free[name] = Gaussian(np.where(self._known[night], mean, np.nan), variance)
        return Expectation(
            front_end=history.front_end,
            frequency=self._nights.frequency,
            free=free,
            boost=history.boost_of(night),
            angle=self._unsteady_angle,
            flux=history.flux.at(night).widened(flux_doubt**2),
            system=self._system[night],
            wander=self._wander,
            assumptions=list(self._assumptions(night)),
            findings=[*self._of_era(night), *self._of_night(night), *flux_findings],
        )

    def _pooled_sub_bands(self, name: str) -> Pooled:
        return self._history.pooled(name, self._history.searched[name])

    def _odd(self, night: int) -> dict[str, float]:
        """By how much an outlier differs from what the other nights predict, in each series."""
        sizes = {}
        for name in self._history.eras.outliers.get(night, ()):
            series, predicted = self._history.searched[name], self._searched(name).from_others
            missed = (series.values - predicted.mean)[night, series.measured[night]]
            factor = mueller_factor(name) if name in NAMES else 1
            sizes[name] = factor * float(np.sqrt(np.mean(missed**2))) if missed.size else 0.0
        return sizes

    def _assumptions(self, night: int) -> Iterator[Statement]:
        history = self._history
        if not history.free:
            return
        yield state(
            Assumption.ERA, tracks=int(self._tracks[night]), matched=int(self._matched[night])
        )
        circular, bypassed = history.front_end.receiver.circular, history.front_end.after_feed
        if history.boost_is_measured[night]:
            yield state(Assumption.ON_OFF_V)
        elif circular or ("diode.V" in history.free and not bypassed):
            yield state(Assumption.DIODE_V)
        else:
            yield state(Assumption.EQUAL_ELLIPTICITY)
        yield state(Assumption.DIODE_ANGLE if circular else Assumption.RECEPTOR_ANGLE)

    def _of_era(self, night: int) -> Iterator[Statement]:
        history = self._history
        if not history.free:
            return
        if not self._tracks[night]:
            matched = self._matched[night]
            yield state(Finding.ERA_WITHOUT_TRACK if matched else Finding.ERA_WITHOUT_FEED)
        if not history.boost_is_measured[night]:
            yield state(Finding.ERA_WITHOUT_CANDLE)
        scatter = {name: mueller_factor(name) * x.scatter**0.5 for name, x in history.free.items()}
        of_diode = max(scatter.pop(name, 0.0) for name in DIODE_POLARIZATION)
        of_diode = max(of_diode, 2 * self._unsteady_angle**0.5)
        if of_diode > _WORTH_SAYING:
            yield state(Finding.UNSTEADY_DIODE, size=of_diode)
        # It may be the fits that scatter, and not the feed. A night's own then gains nothing.
        yield state(Finding.UNSTEADY_FEED, beyond=max(scatter.values()))

    def _of_night(self, night: int) -> Iterator[Statement]:
        history, odd = self._history, self._odd(night)
        tracked, mjd = self._nights.nights[night].role == "track", self._nights.mjd
        if (size := max(odd.get(name, 0.0) for name in NAMES[3:7])) > _WORTH_SAYING:
            yield state(Finding.ODD_NIGHT, size=size, beyond=0.0 if tracked else size)
        size = max(odd.get(name, 0.0) for name in (*DIODE_POLARIZATION, *SIGNATURE))
        if size > _WORTH_SAYING:
            yield state(Finding.ODD_DIODE, size=size)
        if change := history.eras.doubt(night):
            sides = change.first - 1, change.last
            before, after = map(history.values, sides)
            apart = np.abs(after - before) * [mueller_factor(name) for name in NAMES]
            errors = [
                2 * typical(x.level.variance[k]) ** 0.5
                for x in history.free.values()
                for k in sides
            ]
            beyond = float(np.hypot(typical(apart.max(1)), max(errors, default=0)))
            start, stop = mjd[list(sides)].tolist()
            yield state(Finding.UNPLACED_NIGHT, start=start, stop=stop, beyond=beyond)

    def _doubt_of_flux(self, night: int) -> tuple[float, list[Statement]]:
        """A standard error to add to the diode's flux density, and why."""
        history, size = self._history, self._odd(night).get(SYSTEM, 0.0)
        findings = [state(Finding.ODD_SYSTEM, size=float(np.expm1(size)))] if size else []
        if change := history.eras.doubt(night):
            before, after = history.flux.mean[[change.first - 1, change.last]]
            apart = np.nan_to_num(np.abs(before - after), nan=history.flux_measurements.prior.step)
            size = float(np.hypot(size, typical(apart)))
        return size, findings
