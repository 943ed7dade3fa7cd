"""One band's measurements as a pytree, which `fit` takes."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpolcal.arrays import AnyArray
from jaxpolcal.errors import CalibrationError
from jaxpolcal.fitting.attempt import Start
from jaxpolcal.fitting.plan import SPARE
from jaxpolcal.fitting.results import mode_names
from jaxpolcal.model.measurements import Circumstances, Coordinates, Levels, Setting, Track
from jaxpolcal.model.responses import Response
from jaxpolcal.observing.noise import colouring
from jaxpolcal.solver.linear import inverse
from jaxpolcal.solver.problem import Common, Guess, Problem


class Series(NamedTuple):
    """n observations of one source."""

    stokes: Float[AnyArray, "channels n *states 4"]  # I, Q, U, V
    whitening: Float[AnyArray, "channels n 4 4"]  # W, with WᵀW the inverse of their covariance
    weight: Float[AnyArray, "channels n"]  # a further factor on that; 0 leaves one out
    angle: Float[AnyArray, "channels n"]  # by which the feed is turned on the source
    at: Coordinates  # (channels, n)


class Layout(NamedTuple):
    """All that is not an array. Runs can be stacked if they agree in this."""

    response: Response
    names: tuple[str, ...]  # of the parameters, spares included
    shared: tuple[int, ...]  # those that the channels have in common
    in_common: tuple[int, ...]  # those, and any that are tied to them
    free: tuple[int, ...]
    held: tuple[str, ...]
    levels: tuple[tuple[str, tuple[int, ...]], ...]  # each steady source, and its rows
    tracks: tuple[str, ...]
    order: tuple[int, ...]  # of I, Q, U, V in the receptors
    errors_known: bool

    def __repr__(self) -> str:
        """JAX prints this when runs do not stack."""
        real = [name for name in self.names if not name.startswith(SPARE)]
        return f"<{len(real)} parameters: use jaxpolcal.stack>"


class _Rest(NamedTuple):
    problem: Problem  # without its tracks' data
    common: Common
    guess: Guess
    shifts: Float[AnyArray, "held p"]  # of the values, for a change in each one that is held


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Measurements:
    """A pytree of arrays. Runs of the same shapes `stack`, for `jax.vmap`.

    Attributes:
        sources: The `Series` of each source, by name. A pulsar's states are the few shapes to which
            it was reduced, or those that `Observations` gave.
    """

    sources: dict[str, Series]
    rest: _Rest
    layout: Layout = field(metadata={"static": True})

    def __repr__(self) -> str:
        return f"<Measurements of {', '.join(self.sources)}>"

    def changed(self, source: str, **fields: Any) -> Self:
        """A copy, with some fields of one source's `Series` replaced. Arrays broadcast."""
        if source not in self.sources:
            raise CalibrationError(
                f"there is no source {source!r}, only: {', '.join(self.sources)}"
            )
        series = self.sources[source]
        new = jax.tree.map(
            lambda x, old: jnp.broadcast_to(x, old.shape), series._replace(**fields), series
        )
        return replace(self, sources={**self.sources, source: new})

    def noisy(self, key: Array) -> Self:
        """A copy with one more draw of the noise added, for a Monte Carlo."""
        noisy = self
        for name, own in zip(sorted(self.sources), jax.random.split(key, len(self.sources))):
            stokes, whitening = self.sources[name].stokes, widened(self.sources[name].whitening)
            noise = jax.random.normal(own, stokes.shape)
            if name in self.layout.tracks:
                track = self.rest.problem.tracks[self.layout.tracks.index(name)]
                if track.weights is not None:
                    raise CalibrationError("normalized data have no noise that can be drawn")
            covariance, _ = jax.vmap(jax.vmap(inverse))(whitening.swapaxes(2, 3) @ whitening)
            noise = jnp.einsum("cnij,cnkj,cn...k->cn...i", covariance, whitening, noise)
            noisy = noisy.changed(name, stokes=stokes + noise)
        return noisy


def widened(leaf: Any) -> Array:
    """Measurements are kept in 32 bits, but all arithmetic on them is in 64."""
    leaf = jnp.asarray(leaf)
    return leaf.astype(float) if leaf.dtype == jnp.float32 else leaf


def require_64_bits(what: str) -> None:
    if jnp.result_type(float) != jnp.float64:
        raise CalibrationError(f"{what} needs 64 bits: use `with jax.enable_x64(True):`")


def pack(start: Start) -> Measurements:
    plan, channels = start.plan, len(start.data.status)
    problem = jax.tree.map(
        lambda x: np.broadcast_to(x, (channels, *x.shape[1:])), start.data.problem
    )
    guess, restore = without_flagged(start), np.argsort(plan.run.receiver.order)

    def series(term: Levels | Track, stokes: np.ndarray, rows: Any, weight: np.ndarray) -> Series:
        at = Coordinates(*(values[:, rows] for values in term.setting.coordinates))
        whitening, angle = term.whitening[:, rows][..., restore], term.setting.angle[:, rows]
        return Series(stokes[:, rows][..., restore], whitening, weight[:, rows], angle, at)

    levels, groups = problem.levels, _groups(problem.levels, [x.name for x in plan.run.sources])
    sources = {name: series(levels, levels.data, list(rows), guess.weight) for name, rows in groups}
    tracks = mode_names([track.name for track in plan.run.tracks])
    for name, track, rows in zip(tracks, problem.tracks, problem.slices[1:]):
        white = (
            track.data
            if track.weights is None
            else track.data / np.where(track.weights > 0, track.weights, 1)
        )
        stokes = np.nan_to_num(colouring(track.whitening.astype(float))) @ white
        sources[name] = series(track, stokes.swapaxes(2, 3), slice(None), guess.weight[:, rows])
    held = {names[0]: shift for names, shift in plan.shifts.items() if len(names) == 1}
    held = {name: shift for name, shift in held.items() if not name.startswith(SPARE)}
    layout = Layout(
        response=plan.response,
        names=plan.names,
        shared=tuple(plan.shared),
        in_common=tuple(np.flatnonzero(plan.in_common).tolist()),
        free=tuple(np.flatnonzero(plan.directions.any(0)).tolist()),
        held=tuple(held),
        levels=groups,
        tracks=tuple(tracks),
        order=tuple(plan.run.receiver.order),
        errors_known=plan.run.errors_known,
    )
    emptied = tuple(track._replace(data=None, whitening=None) for track in problem.tracks)
    common = start.common._replace(leeway=None, errors_known=None, tolerance=None, denoise=None)
    shifts = np.reshape(list(held.values()), (len(held), len(plan.names)))
    rest = _Rest(problem._replace(tracks=emptied), common, guess._replace(reweigh=None), shifts)
    return Measurements(sources, rest, layout)


def without_flagged(start: Start) -> Guess:
    """A guess in which a channel that is not fitted has finite values and no weight."""
    guess, plan = start.guess, start.plan
    valid = (guess.max_iterations > 0) & np.isfinite(guess.values).all(1)
    neutral = np.array([1.0 * name.endswith(".I") for name in plan.names])
    neutral[: len(plan.response.names)] = plan.response.ideal_values
    neutral[plan.shared] = np.nan_to_num(guess.values[valid.argmax(), plan.shared])
    return guess._replace(
        values=np.where(valid[:, None], guess.values, neutral),
        flux=np.where(valid[:, None], guess.flux, 1),
        weight=guess.weight * valid[:, None],
        prior_weight=guess.prior_weight * valid[:, None],
        max_iterations=guess.max_iterations * valid,
        trusted=guess.trusted & valid,
    )


def _groups(levels: Levels, names: list[str]) -> tuple[tuple[str, tuple[int, ...]], ...]:
    """A row is of the last source that is on in it. In a table whose channels differ in that, the
    sources stay together."""
    if not names:
        return ()
    owner = len(names) - 1 - levels.mix[..., ::-1].argmax(-1)
    if np.any(owner != owner[0]):
        return (("+".join(names), tuple(range(owner.shape[1]))),)
    return tuple((x, tuple(np.flatnonzero(owner[0] == k).tolist())) for k, x in enumerate(names))


def unpack(measurements: Measurements) -> tuple[Problem, Common, Guess]:
    """What the solver takes."""
    layout = measurements.layout
    sources, (problem, common, guess, _) = jax.tree.map(
        widened, (measurements.sources, measurements.rest)
    )
    order, weight = np.array(layout.order), guess.weight

    def setting(old: Setting, series: Series) -> Setting:
        return old._replace(coordinates=Circumstances(**series.at._asdict()), angle=series.angle)

    levels = problem.levels
    for name, places in layout.levels:
        series, rows = sources[name], np.array(places, int)
        old = (
            levels.data,
            levels.whitening,
            levels.setting.angle,
            levels.setting.coordinates,
            weight,
        )
        given = series.stokes[..., order], series.whitening[..., order], series.angle
        new = *given, Circumstances(**series.at._asdict()), series.weight
        data, whitening, angle, at, weight = jax.tree.map(partial(_with_rows, rows), old, new)
        own = levels.setting._replace(coordinates=at, angle=angle)
        levels = levels._replace(data=data, whitening=whitening, setting=own)
    tracks = []
    for name, track, rows in zip(layout.tracks, problem.tracks, problem.slices[1:]):
        series = sources[name]
        data = series.whitening @ series.stokes.swapaxes(2, 3)
        track = track._replace(
            setting=setting(track.setting, series), whitening=series.whitening[..., order]
        )
        if track.weights is None:
            weight = weight.at[:, rows].set(series.weight)
        else:  # the solver weighs each of these values by itself
            track = track._replace(weights=track.weights * jnp.sqrt(series.weight)[..., None, None])
            data *= track.weights
        tracks.append(track._replace(data=data))
    common = common._replace(denoise=np.False_)
    return (
        problem._replace(levels=levels, tracks=tuple(tracks)),
        common,
        guess._replace(weight=weight),
    )


def _with_rows(rows: np.ndarray, old: Array, new: Array) -> Array:
    return old.at[:, rows].set(new)
