"""A tracked source's residuals in its own frame, and the ways in which they can be explained."""

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Int

from jaxpolcal.arrays import evenly_spread, or_one
from jaxpolcal.fitting.attempt import Attempt
from jaxpolcal.fitting.posing import link_amplitude, some_channels
from jaxpolcal.formats.receiver import Receiver
from jaxpolcal.model.algebra import BOOSTS, ROTATIONS
from jaxpolcal.model.chain import LAG, ROTATION
from jaxpolcal.model.measurements import Circumstances, Levels, Setting, Track
from jaxpolcal.model.names import stokes_names
from jaxpolcal.observing.settings import projection
from jaxpolcal.observing.shapes import RANK
from jaxpolcal.solver.quadratic import invert

# Channels are sampled. A few dozen show any pattern that is large beside the errors of one.
_MOST_CELLS, _FEWEST_CHANNELS = 3072, 8
_BRIGHT = 0.85  # the quantile of a channel's cells above which they are given no more say
_RIDGE = 1e-12  # keeps a cell's frame defined when a Stokes parameter was not measured

# Changes that move an element of a Mueller matrix by 1.
JONES = np.concatenate([BOOSTS, ROTATIONS]) / 2
CROSS_PRODUCTS = np.diag([0.0, 0, 1, 1])[None]
FLUX = np.eye(4)[None]

Columns: TypeAlias = Float[np.ndarray, "channels n k values"]


class Cells(NamedTuple):
    """Some channels of one source, whitened. The model of each cell is `design @ states`."""

    channels: Int[np.ndarray, " channels"]
    rows: Int[np.ndarray, " n"]
    residual: Float[np.ndarray, "channels n 4 m"]
    design: Float[np.ndarray, "channels n 4 4"]
    states: Float[np.ndarray, "channels 4 m"]
    paths: Float[np.ndarray, "channels n 4 4"]  # from the source to the data
    turns: Float[np.ndarray, "channels n 4 4"]  # and to the receptors of an ideal feed
    flux: Float[np.ndarray, "channels n"]
    setting: Setting
    slope: Float[np.ndarray, "channels m m"] | None = None  # what a lag does to the states

    @property
    def amplitude(self) -> Float[np.ndarray, "channels n"]:
        """The signal-to-noise ratio of a state of unit size."""
        return np.sqrt(np.einsum("cnij,cnij->cn", self.design, self.design) / 4)

    @property
    def at(self) -> Circumstances:
        return Circumstances(
            *(np.broadcast_to(x, self.flux.shape) for x in self.setting.coordinates)
        )

    @property
    def flat(self) -> Columns:
        """The residual as one column."""
        return self.residual.reshape(*self.flux.shape, 1, -1)

    def weighted(self, weight: Float[np.ndarray, "channels n"]) -> "Cells":
        root = np.sqrt(weight)[..., None, None]
        return self._replace(residual=root * self.residual, design=root * self.design)

    def tempered(self) -> "Cells":
        """The brightest cells held back, so that the jitter of a few cannot pass for a pattern."""
        amplitude = self.amplitude
        most = np.quantile(amplitude, _BRIGHT, axis=1, keepdims=True)
        return self.weighted(np.minimum(most / or_one(amplitude), 1) ** 2)

    def within_pulse(self) -> "Cells":
        """On the four shapes that the states span, which is all that the instrument can change."""
        shapes, root = np.linalg.qr(self.states.swapaxes(1, 2))
        residual = self.residual @ shapes[:, None]
        return self._replace(residual=residual, states=root.swapaxes(1, 2), slope=None)

    def at_source(self, changes: Float[np.ndarray, "k 4 4"]) -> Columns:
        """What the model gains from each small change in the signal, as it leaves the source."""
        return _between(self.design, changes, self.states[:, None])

    def at_feed(self, changes: Float[np.ndarray, "k 4 4"]) -> Columns:
        """The same as it enters the feed, in the order of the receptors."""
        before = self.turns @ self.states[:, None]
        return _between(
            self.design @ np.linalg.inv(self.turns + _RIDGE * np.eye(4)), changes, before
        )

    def at_backend(self, changes: Float[np.ndarray, "k 4 4"]) -> Columns:
        """And the same as it is recorded."""
        before = self.paths @ self.states[:, None]
        inverse = np.linalg.inv(self.paths + _RIDGE * np.eye(4))
        return _between(self.design @ inverse, changes, before)

    def of_states(self) -> Columns:
        each = np.einsum("cnia,mk->cnamik", self.design, np.eye(self.states.shape[-1]))
        return each.reshape(*self.flux.shape, self.states[0].size, -1)

    def of_lag(self) -> Columns:
        if self.slope is None:
            return self.flat[:, :, :0]
        return self._replace(states=self.states @ self.slope).at_source(FLUX)


def _between(after: np.ndarray, changes: np.ndarray, before: np.ndarray) -> Columns:
    count = len(changes)
    left = (after.reshape(-1, 4) @ np.hstack(list(changes))).reshape(*after.shape[:2], -1, 4)
    columns = (left @ before).reshape(*after.shape[:2], 4, count, -1)
    return columns.swapaxes(2, 3).reshape(*after.shape[:2], count, -1)


def less(
    vectors: Float[np.ndarray, "*n k d"], basis: Float[np.ndarray, "*n j d"]
) -> Float[np.ndarray, "*n k d"]:
    """What is left of the vectors when the basis is fitted to them."""
    across = basis.swapaxes(-2, -1)
    return vectors - vectors @ across @ invert(basis @ across) @ basis


def less_steady(vectors: Columns, basis: Columns) -> Columns:
    """The same, for coefficients that are each channel's for the whole track."""
    left, right = (x.swapaxes(1, 2).reshape(len(x), x.shape[2], -1) for x in (vectors, basis))
    return less(left, right).reshape(vectors.swapaxes(1, 2).shape).swapaxes(1, 2)


def find_cells(attempt: Attempt) -> list[Cells]:
    """Those of each track, or else of each steady source that was tracked, at a weight of 1."""
    problem, run, good = attempt.data.problem, attempt.plan.run, attempt.channels.trusted
    good = np.flatnonzero(
        good & (np.abs(np.linalg.det(np.nan_to_num(attempt.fit.mueller, posinf=0, neginf=0))) > 0)
    )
    count = max(_MOST_CELLS // len(attempt.data.rows.times), _FEWEST_CHANNELS)
    channels = evenly_spread(good, count)
    if not len(channels):
        return []
    levels, tracks = some_channels((problem.levels, problem.tracks), channels, len(problem.centre))
    if not tracks:
        return [_of_source(attempt, channels, levels, name) for name in run.named("tracked")]
    return [_of_track(attempt, channels, track, k) for k, track in enumerate(tracks)]


def _of_source(attempt: Attempt, channels: np.ndarray, levels: Levels, name: str) -> Cells:
    fit, own = attempt.fit, attempt.plan.run.rows(name)[channels] > 0
    states = fit.values[channels][:, attempt.plan.index(stokes_names(name)), None]
    paths, model = fit.paths[channels].astype(float), fit.levels[channels]
    flux = model[..., 0] / or_one((paths @ states[:, None])[..., 0, 0])
    whitening = levels.whitening * own[..., None, None]
    residual = whitening @ (levels.data - model)[..., None]
    rows = np.arange(own.shape[1])
    return _framed(attempt, channels, rows, residual, whitening, states, flux, levels.setting)


def _of_track(attempt: Attempt, channels: np.ndarray, track: Track, index: int) -> Cells:
    fit, rows = attempt.fit, np.flatnonzero(attempt.data.rows.track == index)
    paths, flux = (x[np.ix_(channels, rows)].astype(float) for x in (fit.paths, fit.flux))
    states, data, whitening = fit.states[index][channels], track.data, track.whitening
    slope = None if track.outside is None else track.outside.slope
    if track.weights is not None:  # each value's own weight is nearly a state's times a cell's
        residual = data - track.weights * (paths @ states[:, None])
        of_state = track.weights.mean((1, 2), keepdims=True)
        whitening = np.eye(4) * (track.weights / or_one(of_state)).mean(3, keepdims=True)
        states = states * of_state[:, 0]
    else:
        if slope is not None:
            data = data + attempt.amplitude(LAG)[rows, None, None] * (data @ slope[:, None])
        residual = data - flux[..., None, None] * whitening @ paths @ states[:, None]
    if slope is not None and track.template is None:
        # The last shapes were chosen from noise, which therefore has a pattern in them.
        sound = np.arange(states.shape[-1]) < track.states[:, None, None] + RANK
        residual, slope = residual * sound[:, None], slope * sound
    cells = _framed(attempt, channels, rows, residual, whitening, states, flux, track.setting)
    cells = cells._replace(slope=slope)
    if track.template is None:
        return cells
    return cells._replace(residual=less(cells.flat, cells.of_lag()).reshape(residual.shape))


def _framed(
    attempt: Attempt,
    channels: np.ndarray,
    rows: np.ndarray,
    residual: np.ndarray,
    whitening: np.ndarray,
    states: np.ndarray,
    flux: np.ndarray,
    setting: Setting,
) -> Cells:
    """Turns whitened residuals so that their axes are as near as can be to the source's own."""
    fit = attempt.fit
    paths = fit.paths[np.ix_(channels, rows)].astype(float)
    unit = whitening @ paths
    gram = unit.swapaxes(2, 3) @ unit
    size = np.trace(gram, axis1=2, axis2=3)[..., None, None]
    root = np.linalg.cholesky(gram + _RIDGE * or_one(size) * np.eye(4))
    residual = np.linalg.solve(root, unit.swapaxes(2, 3) @ residual)
    design = flux[..., None, None] * (size > 0) * root.swapaxes(2, 3)
    rotation = link_amplitude(attempt.data.problem, attempt.common, ROTATION)[
        np.ix_(channels, rows)
    ]
    turns = projection(setting) @ Receiver().projection(rotation)
    cells = Cells(channels, rows, residual, design, states, paths, turns, flux, setting)
    if attempt.plan.run.errors_known:
        return cells
    variance = fit.chi_squared / np.maximum(attempt.guess.degrees_of_freedom, 1)
    return cells.weighted(1 / or_one(variance[channels, None]))


def weights_of(attempt: Attempt, cells: Cells) -> Float[np.ndarray, "channels n"]:
    return attempt.fit.weight[np.ix_(cells.channels, cells.rows)]


def weighted_cells(attempt: Attempt) -> list[Cells]:
    return [cells.weighted(weights_of(attempt, cells)) for cells in find_cells(attempt)]
