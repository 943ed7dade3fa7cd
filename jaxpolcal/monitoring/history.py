"""The feed, the diode and its flux density on every night of a campaign, from all the nights.

The feed and the diode are pooled in their common frame, which every track and match measures. The
boost from there to the truth is a series of its own, which the flux calibrators measure.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpolcal.arrays import differentiated, or_one
from jaxpolcal.monitoring import readings
from jaxpolcal.monitoring.eras import find_eras
from jaxpolcal.monitoring.nights import PRIORS, Nights
from jaxpolcal.monitoring.readings import BOOST, DIODE_FLUX, SYSTEM, by_ideal_diode
from jaxpolcal.monitoring.series import Gaussian, Pooled, Series
from jaxpolcal.solution.front_end import Values

_MOST_V = 0.999  # which keeps the rapidity of a circular diode finite


class History:
    """`dates` are the MJDs of the changes, if those are known."""

    def __init__(self, nights: Nights, dates: Sequence[float] | None = None):
        self.nights, self.front_end, self.count = nights, nights.front_end, len(nights.mjd)
        given = None
        if dates is not None:
            given = sorted(set(np.searchsorted(nights.mjd, dates).tolist()) - {0, self.count})
        self.searched = nights.searched()
        self.eras = find_eras(self.searched, nights.are("track", "candle"), given)
        self.measurements = {name: nights.series(name) for name in self.front_end.free}
        self.system_measurements = nights.series(SYSTEM)
        self.free = {
            name: self.pooled(name, series, self._standards_part(series))
            for name, series in self.measurements.items()
            if series.measured.any()
        }

    def placed_nights(self) -> dict[int, list[int]]:
        """Those of each era, by its number."""
        found: dict[int, list[int]] = {}
        for night in (k for k in range(self.count) if not self.eras.doubt(k)):
            found.setdefault(self.eras.number(night), []).append(night)
        return found

    def _era_of(self, name: str) -> Int[np.ndarray, " nights"]:
        """A change in the diode's strength alone does not divide the other series."""
        of_strength = PRIORS[name].part == "strength"
        firsts = [x.night for x in self.eras.changes if x.of_polarization or of_strength]
        return np.searchsorted(sorted(firsts), np.arange(self.count), side="right")

    def era_total(self, values: np.ndarray, name: str = BOOST) -> np.ndarray:
        """For each night, the sum of values (nights, …) over its era in that series."""
        era = self._era_of(name)
        return np.array([values[era == k].sum(0) for k in range(era[-1] + 1)])[era]

    def pooled(self, name: str, series: Series, shared: np.ndarray | float = 0.0) -> Pooled:
        """`shared` is a variance that the nights have in common."""
        steps = np.diff(self._era_of(name), prepend=0) * series.prior.step**2
        steps += self.eras.possible.get(name, 0.0)
        level, others, *sizes = series.widened(self._outliers(name)).pooled(steps)
        return Pooled(level.widened(shared), others.widened(shared), *sizes)

    def system(self, nights: Int[np.ndarray, " n"]) -> Gaussian:
        """The system's noise on some nights of one source, as the others in each era predict it."""
        era, odd = self._era_of(SYSTEM)[nights], self._outliers(SYSTEM)[nights]
        own = self.system_measurements.only(nights).widened(odd)
        mean, variance = own.pooled((np.diff(era, prepend=0) > 0) * own.prior.step**2).from_others
        known = {k: own.measured[era == k].any(0) for k in set(era)}
        return Gaussian(np.where([known[k] for k in era], mean, np.nan), variance)

    def _outliers(self, name: str) -> Float[np.ndarray, " nights"]:
        return np.array([self.eras.outliers.get(k, {}).get(name, 0.0) for k in range(self.count)])

    def _standards_part(self, series: Series, of_track: np.ndarray | None = None) -> np.ndarray:
        """Every match to a standard has the error of that standard's track, `of_track`."""
        of_track = series.variances if of_track is None else of_track
        weights, errors = 1 / series.variances, np.zeros(series.values.shape)
        for k, night in enumerate(self.nights.nights):
            if night.standard is not None:
                errors[k] = np.sqrt(np.nan_to_num(of_track[night.standard], posinf=0))
        return (self.era_total(weights * errors) / or_one(self.era_total(weights))) ** 2

    def _common(self, night: int) -> Values:
        free = {name: x.level.mean[night] for name, x in self.free.items()}
        return np.broadcast_to(self.front_end.from_free(free), (len(self.nights.frequency), 10))

    def values(self, night: int) -> Values:
        """The steady feed and diode, at unit gain."""
        values = self.front_end.moved(self._common(night), self.boost.level.mean[night])
        values[:, :3] = self.front_end.ideal[:3]
        return values

    @cached_property
    def _nominal_boost(self) -> Gaussian:
        """That which gives the steady diode its nominal V. The diode is taken to drift less than
        the feed, so this carries the true boost from one flux calibrator to the next."""
        shape = self.count, len(self.nights.frequency)
        if "diode.V" not in self.free or self.front_end.after_feed:
            return Gaussian(np.zeros(shape), np.zeros(shape))
        diode = np.array([self.free[f"diode.{x}"].level.mean for x in "QUV"])
        nominal = np.linalg.norm(diode, axis=0) * self.front_end.ideal[-1]
        steady, nominal = (np.arctanh(np.clip(x, -_MOST_V, _MOST_V)) for x in (diode[2], nominal))
        return Gaussian((steady - nominal) / 2, self.free["diode.V"].level.variance / 4)

    @cached_property
    def _by_candles(self) -> tuple[Series, Series]:
        """The boost that leaves each flux calibrator no V, and the diode's true flux density."""
        boost, flux = (self.nights.series(name) for name in (BOOST, DIODE_FLUX))
        boost = boost.widened(np.full(self.count, np.inf))
        candle = [self.nights.series(name) for name in readings.CANDLE]
        for k in np.flatnonzero(self.nights.are("candle") & bool(self.free)).tolist():
            known = [x.from_others.at(k) for x in self.free.values()]
            known += [Gaussian(x.values[k], x.variances[k]) for x in candle]
            means, variances = np.stack(known, axis=-1)
            seen = np.isfinite(variances).all(1)
            found, slopes = differentiated(self._from_candle, means[seen])
            errors = np.einsum("cij,cj->ci", slopes**2, variances[seen])
            boost.values[k, seen], boost.variances[k, seen] = found[:, 0], errors[:, 0]
            flux.values[k, seen] -= found[:, 1]
            flux.variances[k, seen] += errors[:, 1]
            flux.variances[k, ~seen] = np.inf
        return boost, flux

    def _from_candle(self, known: np.ndarray) -> Float[np.ndarray, "*n 2"]:
        """The boost; and the logarithm of the diode's total power in the receptors, over its flux.
        `known` has the free parameters, and then the candle's polarization."""
        front_end = self.front_end
        values = front_end.from_free(dict(zip(self.free, np.moveaxis(known, -1, 0))))
        diode = front_end.recorded_diode(values)[..., None, :]
        path = by_ideal_diode(front_end.sky_path(values).mT, diode).mT
        stokes = np.linalg.solve(path, np.insert(known[..., -3:], 0, 1, axis=-1)[..., None])[..., 0]
        boost = np.arctanh(np.clip(stokes[..., 3] / stokes[..., 0], -_MOST_V, _MOST_V)) / 2
        power = front_end.power_in_receptors(front_end.moved(values, boost))
        return np.stack([boost, np.log(power)], axis=-1)

    @cached_property
    def _by_standards(self) -> tuple[Series, np.ndarray]:
        """With the boost of each matched night whose standard a flux calibrator has fixed, and the
        variance that those share. So a pulsar carries that constraint into another era."""
        candles, moves = self._by_candles[0], self.nights.series(BOOST)
        values, variances = candles.values.copy(), candles.variances.copy()
        fixed, rough = self.era_total(candles.measured) > 0, self._pooled_boost(candles).level
        for k, night in enumerate(self.nights.nights):
            if (track := night.standard) is not None:
                values[k] = moves.values[track] + rough.mean[track] - moves.values[k]
                variances[k] = np.where(
                    fixed[track] & moves.measured[track], moves.variances[k], np.inf
                )
        series = replace(candles, values=values, variances=variances)
        return series, self._standards_part(series, rough.variance)

    def _pooled_boost(self, series: Series, shared: np.ndarray | float = 0.0) -> Pooled:
        """What is pooled is its difference from the nominal boost. That takes up the error of the
        latter, but for what the diode may have drifted since the nearest measurement. The
        difference may be as large as any that is seen, since some diodes are far from nominal."""
        nominal, prior = self._nominal_boost, series.prior
        offsets = series.values - nominal.mean
        seen = np.mean(offsets[series.measured] ** 2) if series.measured.any() else 0.0
        size = np.sqrt(prior.step**2 + seen + np.median(nominal.variance, axis=1).max())
        series = replace(series, values=offsets, prior=prior._replace(start=size, step=size))
        level, others, *sizes = self.pooled(BOOST, series, shared)
        drift = self.free["diode.V"].drift / 4 if nominal.variance.any() else 1.0
        added = np.minimum(nominal.variance, drift * self._years_from(series)[:, None] ** 2)
        level, others = (Gaussian(x + nominal.mean, y + added) for x, y in (level, others))
        return Pooled(level, others, *sizes)

    def _years_from(self, series: Series) -> Float[np.ndarray, " nights"]:
        """To the nearest measurement of the boost in the same era."""
        era, seen = self._era_of(BOOST), series.measured.any(1)
        apart = (np.abs(series.years[seen & (era == k)] - x) for k, x in zip(era, series.years))
        return np.array([x.min(initial=np.inf) for x in apart])

    @cached_property
    def boost(self) -> Pooled:
        return self._pooled_boost(*self._by_standards)

    @cached_property
    def boost_is_measured(self) -> Bool[np.ndarray, " nights"]:
        return self.era_total(self._by_standards[0].measured.sum(1)) > 0

    def boost_of(self, night: int) -> Gaussian:
        """With the night's own measurement."""
        own, track = self._by_standards[0], self.nights.nights[night].standard
        if track is not None and BOOST not in self.nights.nights[night].readings:
            mean, variance = self.boost.level.at(track)  # it has stayed in the standard's frame
            return Gaussian(mean + np.nan_to_num(self._moves[track]), variance)
        measured = Gaussian(own.values[night], own.variances[night] + self._by_standards[1][night])
        return self.boost.from_others.at(night).combined(measured)

    @cached_property
    def _moves(self) -> np.ndarray:
        return self.nights.series(BOOST).values

    @property
    def flux_measurements(self) -> Series:
        """Of the diode, as logarithms of mJy."""
        return self._by_candles[1]

    @cached_property
    def flux(self) -> Gaussian:
        """Its logarithm on each night. It is NaN in an era without a flux calibrator."""
        series = self.flux_measurements
        level, _, scatter, _ = self.pooled(DIODE_FLUX, series)
        known = self.era_total(series.measured, DIODE_FLUX) > 0
        return Gaussian(np.where(known, level.mean, np.nan), level.variance + scatter)
