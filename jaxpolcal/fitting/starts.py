"""Where each channel's fit starts, and which of its equivalent answers is reported."""

import numpy as np
from jaxtyping import Float

from jaxpolcal.arrays import or_one, where_leading
from jaxpolcal.fitting.assumptions import nominal_diode
from jaxpolcal.fitting.plan import Plan
from jaxpolcal.fitting.posing import link_amplitude
from jaxpolcal.fitting.rows import Rows
from jaxpolcal.fitting.winding import unwrapped
from jaxpolcal.model import decompositions
from jaxpolcal.model.algebra import S1, S3, mueller, nearest_jones
from jaxpolcal.model.decompositions import amplifiers
from jaxpolcal.model.matrices import match
from jaxpolcal.model.measurements import Circumstances, Levels, Track
from jaxpolcal.model.names import BACKEND, DIODE_POLARIZATION, gain_names
from jaxpolcal.observing.run import diode_rows, row_weights
from jaxpolcal.observing.settings import projection
from jaxpolcal.observing.template import Matched
from jaxpolcal.solution.kinds import Assumption
from jaxpolcal.solution.smoothing import unwrapped_phase
from jaxpolcal.solver.problem import Common, Fit, Guess, Problem

# Added to the first guess of φ in turn, for as long as a channel's fit is in doubt. The first is
# tried again too, since what the band shares may have changed.
PHASE_OFFSETS = np.radians([0, 90, 45, -45])
_MOST_IMBALANCE = 0.999  # of the receptors' powers, so that a dead one starts at a finite γ
# Ridges on the diode's mean phase, and on its drift, which few observations may leave undetermined.
_PHASE_RIDGE, _DRIFT_RIDGE = 1e-9, 1e-3
_EMPTY_TERM = 1e-9  # the size given to a term that is zero at every diode observation


def mean_level(levels: Levels, rows: np.ndarray) -> np.ndarray:
    """The mean Stokes parameters (channels, 4) of the chosen rows."""
    weight = row_weights(levels, rows)
    total = np.where(weight.any(1), weight.sum(1), 1)
    return np.einsum("cn,cni->ci", weight, levels.data) / total[:, None]


def _ideal_feed(stokes: np.ndarray) -> np.ndarray:
    """G, γ and φ (channels, 3) that turn an ideal diode of zero phase into `stokes`."""
    total = or_one(stokes[:, 0])
    imbalance = np.clip(stokes[:, 1] / total, -_MOST_IMBALANCE, _MOST_IMBALANCE)
    gain = np.sqrt(total) * (1 - imbalance**2) ** 0.25
    phase = -np.arctan2(stokes[:, 3], stokes[:, 2]) / 2
    return np.stack([gain, np.arctanh(imbalance) / 2, phase], -1)


def starting_values(
    plan: Plan,
    problem: Problem,
    common: Common,
    guess: Guess,
    offset: float = 0.0,
    near: np.ndarray | None = None,
) -> Float[np.ndarray, "channels p"]:
    """An ideal or stored feed, amplifiers that explain the diode, and sources. What is not a
    channel's own is kept from `guess`. `near` are Jones matrices in place of any stored ones."""
    levels, run, count = problem.levels, plan.run, len(plan.response.names)
    values = np.where(guess.own, 0, guess.values)
    variations = slice(count, count + len(common.basis))
    backend = np.tile([1.0, 0.0, 0.0], (len(values), 1))
    near = plan.start.jones if near is None and plan.start else near
    stored, feed = _parts(near, len(values))
    if run.named("diode"):
        values[:, variations] += _own_phase_drift(problem, common, values, guess.own, variations)
        steady = _undone(problem, common, values[:, variations])
        backend = _ideal_feed(mean_level(steady, diode_rows(levels)))
        for k, source in enumerate(run.sources):
            if source.kind == "candle":
                lit, rows = levels.mix[..., 0] == 1, levels.own_gains == k
                high, low = (mean_level(levels, rows & on) for on in (lit, ~lit))
                own = _ideal_feed(high if run.after_feed else high - low)
                change = np.column_stack([own[:, 0] / backend[:, 0] - 1, (own - backend)[:, 1:]])
                values[:, plan.index(gain_names(source.name))] = change
        backend[:, 2] += np.radians(run.receiver.diode_phase) / 2
    elif run.known:  # whose polarization may be less than the feed's leakage
        path = mueller(feed) @ projection(levels.setting)[:, 0]
        expected = (path @ run.known.stokes[..., None])[..., 0]
        seen, ideal = _ideal_feed(levels.data[:, 0]), _ideal_feed(expected)
        backend = np.column_stack([seen[:, 0] / ideal[:, 0], (seen - ideal)[:, 1:]])
    elif matched := [track for track in problem.tracks if track.template is not None]:
        backend[:, 0] = _template_gain(matched[0])
    if near is not None and not (run.named("diode") or run.known):
        backend[:, 1:] = stored[:, 1:]
    backend[:, 2] += offset
    jones = amplifiers(backend) @ feed
    setting = problem.tracks[0].setting if problem.tracks else levels.setting
    at = Circumstances(*(np.broadcast_to(x, setting.angle.shape) for x in setting.coordinates))
    held, fixed = np.flatnonzero(~guess.own[0, :count]), np.nan_to_num(plan.constrain(guess.values))
    turns = _turns(plan, jones, guess.trusted) if guess.own[0, plan.shared_response].any() else 0.0
    values[:, :count] = match(plan.response, jones, at, held.tolist(), fixed[:, :count], turns)

    steady = _undone(problem, common, values[:, variations])
    paths = mueller(jones)[:, None] @ projection(levels.setting)
    values[:, variations.stop :] = _sources(plan, steady, paths)
    return plan.constrain(np.where((plan.prior_weight > 0) & guess.own, plan.prior_mean, values))


def _parts(stored: np.ndarray | None, channels: int) -> tuple[np.ndarray, np.ndarray]:
    """A stored response's G, γ and φ, and its feed's Jones matrices. They are ideal if unknown."""
    jones = np.tile(np.eye(2, dtype=complex), (channels, 1, 1))
    if stored is not None:
        jones = where_leading(np.isfinite(stored).all((1, 2)), stored, jones)
    backend = decompositions.phenomenological(jones)[:, :3]
    return backend, np.linalg.solve(amplifiers(backend), jones)


def _changes(
    problem: Problem, common: Common, coefficients: np.ndarray, rows: slice = slice(None)
) -> Float[np.ndarray, "channels rows 3"]:
    """What the variations and the band's terms add to G/G₀, γ and φ."""
    shared = np.dstack([link_amplitude(problem, common, name)[:, rows] for name in BACKEND])
    return shared + np.tensordot(coefficients, common.basis[..., rows].swapaxes(1, 2), 1)


def _undone(problem: Problem, common: Common, coefficients: np.ndarray) -> Levels:
    """The levels, as they would be without those changes."""
    gain, *others = np.moveaxis(_changes(problem, common, coefficients, problem.slices[0]), -1, 0)
    inverse = mueller(amplifiers(np.stack([1 / or_one(1 + gain), *np.negative(others)], axis=-1)))
    return problem.levels._replace(data=(inverse @ problem.levels.data[..., None])[..., 0])


def backend_at(
    plan: Plan, fit: Fit, problem: Problem, common: Common, guess: Guess
) -> Float[np.ndarray, "channels rows 3"]:
    """G, γ and φ of every observation, behind an ideal feed: from the diode, or else from a fit."""
    count = len(plan.response.names)
    variations = slice(count, count + len(common.basis))
    if plan.run.named("diode"):
        coefficients = starting_values(plan, problem, common, guess)[:, variations]
        backend = _ideal_feed(
            mean_level(_undone(problem, common, coefficients), diode_rows(problem.levels))
        )
    else:
        coefficients = fit.values[:, variations]
        with np.errstate(all="ignore"):  # flagged channels hold zeros
            backend = decompositions.phenomenological(nearest_jones(fit.mueller))[:, :3]
    if plan.run.named("diode") and not plan.run.receiver.circular:
        backend[:, 2] += np.radians(plan.run.receiver.diode_phase) / 2
    changes = _changes(problem, common, coefficients)
    changes[..., 0] *= backend[:, :1]
    return backend[:, None] + changes


def diode_amplitudes(
    plan: Plan, problem: Problem, common: Common, guess: Guess, rows: Rows
) -> dict[str, Float[np.ndarray, " rows"]]:
    """The changes in G, γ and φ that the diode shows over the band, joined by straight lines."""
    amplitudes: dict[str, np.ndarray] = {}
    good = guess.trusted
    if not (plan.automatic and rows.diode.any() and good.any()):
        return amplitudes
    count = len(plan.response.names)
    coefficients = starting_values(plan, problem, common, guess)[
        :, count : count + len(common.basis)
    ]
    levels, own = _undone(problem, common, coefficients), rows.diode[problem.slices[0]]
    usable = (row_weights(levels, diode_rows(levels)) > 0)[good][:, own]
    stokes = levels.data[good][:, own]
    gain, differential_gain, phase = _ideal_feed(stokes.reshape(-1, 4)).T.reshape(3, *usable.shape)
    reference = usable.sum(0).argmax()
    usable &= usable[:, reference, None]
    seen = usable.any(0)
    times = rows.times[rows.diode][seen]

    def median(values: np.ndarray) -> np.ndarray:
        change = np.ma.masked_where(~usable, values - values[:, reference, None])
        return np.ma.median(change, axis=0).data[seen]

    turned = np.sum(usable * np.exp(2j * (phase - phase[:, reference, None])), axis=0)[seen]
    changes = (
        median(np.log(gain)),
        median(differential_gain),
        unwrapped(times, np.angle(turned) / 2, np.ones(len(times))),
    )
    order = np.argsort(times)
    for name, change in zip(BACKEND, changes):
        line = np.interp(np.r_[0, rows.times], times[order], change[order])
        amplitudes[name] = (line[1:] - line[0]) * rows.drifting
    return amplitudes | {"gain": np.expm1(amplitudes["gain"])}


def _template_gain(track: Track) -> np.ndarray:
    """The G that matches a template's total intensity."""
    model = track.flux[..., None, None] * track.whitening[..., :1] * track.template[:, None, 0, :1]
    power = np.sum(model**2, (1, 2, 3))
    ratio = np.sum(model * track.data, (1, 2, 3)) / or_one(power)
    return np.sqrt(or_one(ratio))


def _own_phase_drift(
    problem: Problem, common: Common, values: np.ndarray, own: np.ndarray, variations: slice
) -> Float[np.ndarray, "channels variations"]:
    """Coefficients of a channel's own variations that follow what is left of the diode's phase."""
    levels = _undone(problem, common, values[:, variations])
    weight = row_weights(levels, diode_rows(levels))
    cross = levels.data[..., 2] + 1j * levels.data[..., 3]
    # A flagged row repeats the last good one, so that it cannot upset the unwrapping.
    last_good = np.maximum.accumulate((weight > 0) * np.arange(weight.shape[1]), axis=1)
    phase = -np.unwrap(np.angle(np.take_along_axis(cross, last_good, axis=1))) / 2
    basis = (
        common.basis[:, BACKEND.index("differential_phase"), problem.slices[0]].T
        * own[:, None, variations]
    )
    size = np.maximum(np.abs(basis).max(1, keepdims=True), _EMPTY_TERM)
    terms = np.concatenate([np.ones_like(phase)[..., None], basis / size], axis=-1)
    weighted = terms.swapaxes(1, 2) * (weight / or_one(weight.sum(1, keepdims=True)))[:, None]
    ridge = np.diag([_PHASE_RIDGE] + [_DRIFT_RIDGE] * basis.shape[-1])
    fitted = np.linalg.solve(weighted @ terms + ridge, weighted @ phase[..., None])[:, 1:]
    return fitted[..., 0] / size[:, 0]


def _turns(plan: Plan, jones: np.ndarray, trusted: np.ndarray) -> Float[np.ndarray, " channels"]:
    """The multiples of 180° that make φ continuous across the band, as a shared delay has it."""
    frequency, phase = plan.run.frequency, decompositions.phenomenological(jones)[:, 2]
    good, turns = np.flatnonzero(trusted & np.isfinite(phase)), np.zeros(len(phase))
    if len(good) > 1 and np.ptp(frequency[good]):
        turns[good] = (
            unwrapped_phase(frequency[good], phase[good], 0 * good) - phase[good]
        ) / np.pi
        turns[good] -= turns[good[len(good) // 2]]
    return np.rint(turns)


def _sources(
    plan: Plan, levels: Levels, paths: np.ndarray
) -> Float[np.ndarray, "channels 4*sources"]:
    """The mean of the rows that see each source alone, corrected."""
    corrected = np.linalg.solve(paths, levels.data[..., None])[..., 0]
    alone = levels.mix * (np.any(levels.whitening, (2, 3)) & (levels.mix.sum(-1) == 1))[..., None]
    total = np.einsum("cns,cni->csi", alone, corrected)
    intensities = plan.index([f"{source.name}.I" for source in plan.run.sources])
    absolute = plan.directions[intensities].any(1)
    scale = np.where(absolute, alone.sum(1), total[..., 0])
    return (total / or_one(scale)[..., None]).reshape(len(total), -1)


def canonical_values(plan: Plan, fit: Fit) -> Float[np.ndarray, "channels p"]:
    """The values equivalent to the fit's that are nearest an ideal feed, with G > 0 and |φ| ≤ 90°.

    No assumption tells a feed from one turned by 90°, with every source's Q and U negated.
    """
    if plan.response.from_jones is None:
        return fit.values
    receiver, values = plan.run.receiver, fit.values.copy()
    jones = nearest_jones(fit.mueller)
    if plan.run.known or any(isinstance(track, Matched) for track in plan.run.tracks):
        turned = np.zeros(len(values), bool)
    elif not receiver.circular:
        turned = np.abs(jones[:, 0, 1] * jones[:, 1, 0]) > np.abs(jones[:, 0, 0] * jones[:, 1, 1])
    elif plan.assumptions.include(Assumption.DIODE_ANGLE):
        turned = values[:, plan.index(DIODE_POLARIZATION)] @ nominal_diode(plan.run) < 0
    else:
        turned = np.zeros(len(values), bool)
    jones[turned] = jones[turned] @ (S1 if receiver.circular else S3)
    for source in plan.run.sources:
        for linear in plan.index([f"{source.name}.Q", f"{source.name}.U"]):
            values[turned, linear] *= -1
    for candle in plan.run.named("candle"):
        gain, _, _ = plan.index(gain_names(candle))
        values[:, gain] = np.abs(1 + values[:, gain]) - 1
    with np.errstate(all="ignore"):  # flagged channels hold zeros
        values[:, : len(plan.response.names)] = plan.response.from_jones(jones)
        return plan.constrain(values)
