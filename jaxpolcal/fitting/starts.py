"""Where each channel's fit starts, and which of its equivalent answers is reported."""

import numpy as np
from jaxtyping import Float

from jaxpolcal.arrays import or_one, wrap_phase
from jaxpolcal.fitting.assumptions import nominal_diode
from jaxpolcal.fitting.plan import Plan
from jaxpolcal.model import decompositions
from jaxpolcal.model.algebra import S1, S3, mueller, nearest_jones
from jaxpolcal.model.decompositions import amplifiers
from jaxpolcal.model.matrices import match
from jaxpolcal.model.measurements import Levels, Track
from jaxpolcal.model.names import DIODE_POLARIZATION, gain_names
from jaxpolcal.observing.run import diode_rows, row_weights
from jaxpolcal.observing.template import Matched
from jaxpolcal.solution.statements import Assumption
from jaxpolcal.solver.problem import Fit, Problem

# Added to the first guess of φ in turn, for as long as a channel's fit is in doubt.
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
    plan: Plan, problem: Problem, channels: slice, offset: float = 0.0
) -> Float[np.ndarray, "channels p"]:
    """An ideal or stored feed, amplifiers that explain the diode, and sources."""
    levels, run = problem.levels, plan.run
    values = np.zeros_like(problem.start)
    count = len(plan.response.names)
    variation = values[:, count : count + levels.setting.basis.shape[-1]]
    backend = np.tile([1.0, 0.0, 0.0], (len(values), 1))
    if run.named("diode"):
        variation[:], steady = _phase_drift(levels)
        backend = _ideal_feed(mean_level(steady, diode_rows(levels)))
        for k, source in enumerate(run.sources):
            if source.kind == "candle":
                lit, rows = levels.mix[..., 0] == 1, levels.own_gains == k
                high, low = (mean_level(levels, rows & on) for on in (lit, ~lit))
                own = _ideal_feed(high if run.after_feed else high - low)
                change = np.column_stack([own[:, 0] / backend[:, 0] - 1, (own - backend)[:, 1:]])
                values[:, plan.index(gain_names(source.name))] = change
        backend[:, 2] += np.radians(run.receiver.diode_phase) / 2
    elif matched := [track for track in problem.tracks if track.template is not None]:
        backend[:, 0] = _template_gain(matched[0])
    feed = np.tile(np.eye(2, dtype=complex), (len(values), 1, 1))
    if plan.start:
        known = np.isfinite(plan.start.jones[channels]).all((1, 2))
        stored = plan.start.jones[channels][known]
        own = decompositions.phenomenological(stored)[:, :3]
        feed[known] = np.linalg.solve(amplifiers(own), stored)
        if not run.named("diode"):
            backend[known, 1:] = own[:, 1:]
    backend[:, 2] += offset
    jones = amplifiers(backend) @ feed
    pointings = (problem.tracks or [levels])[0].setting.coordinates
    values[:, :count] = match(plan.response, jones, pointings)

    varied = amplifiers(np.einsum("cnij,cj->cni", levels.setting.basis, variation) + [1, 0, 0])
    paths = mueller(varied @ jones[:, None]) @ levels.setting.projection
    values[:, len(plan.names) - 4 * len(run.sources) :] = _sources(plan, levels, paths)
    values = np.where(problem.prior_weight > 0, problem.prior_mean, values)
    return plan.constrain(values, channels)


def _template_gain(track: Track) -> np.ndarray:
    """The G that matches a template's total intensity."""
    model = track.flux[..., None, None] * track.whitening[..., :1] * track.template[:, None, 0, :1]
    power = np.sum(model**2, (1, 2, 3))
    ratio = np.sum(model * track.data, (1, 2, 3)) / or_one(power)
    return np.sqrt(or_one(ratio))


def _phase_drift(levels: Levels) -> tuple[np.ndarray, Levels]:
    """Variation coefficients that follow the diode's phase, and the levels with that taken out."""
    weight = row_weights(levels, diode_rows(levels))
    cross = levels.data[..., 2] + 1j * levels.data[..., 3]
    # A flagged row repeats the last good one, so that it cannot upset the unwrapping.
    last_good = np.maximum.accumulate((weight > 0) * np.arange(weight.shape[1]), axis=1)
    phase = -np.unwrap(np.angle(np.take_along_axis(cross, last_good, axis=1))) / 2
    basis = levels.setting.basis[:, :, 2]
    size = np.maximum(np.abs(basis).max(1, keepdims=True), _EMPTY_TERM)
    terms = np.concatenate([np.ones_like(phase)[..., None], basis / size], axis=-1)
    weighted = terms.swapaxes(1, 2) * (weight / or_one(weight.sum(1, keepdims=True)))[:, None]
    ridge = np.diag([_PHASE_RIDGE] + [_DRIFT_RIDGE] * basis.shape[-1])
    fitted = np.linalg.solve(weighted @ terms + ridge, weighted @ phase[..., None])[:, 1:]
    coefficients = fitted[..., 0] / size[:, 0]
    cross = cross * np.exp(2j * np.einsum("cnj,cj->cn", basis, coefficients))
    data = np.stack([levels.data[..., 0], levels.data[..., 1], cross.real, cross.imag], axis=-1)
    return coefficients, levels._replace(data=data)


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


def canonical_values(plan: Plan, fit: Fit, channels: slice) -> Float[np.ndarray, "channels p"]:
    """The values equivalent to the fit's that are nearest an ideal feed, with G > 0 and |φ| ≤ 90°.

    No assumption tells a feed from one turned by 90°, with every source's Q and U negated.
    """
    if plan.response.from_jones is None:
        return fit.values
    receiver, values = plan.run.receiver, fit.values.copy()
    jones = nearest_jones(fit.mueller)
    if any(isinstance(track, Matched) for track in plan.run.tracks):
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
        gain, _, phase = plan.index(gain_names(candle))
        values[:, gain] = np.abs(1 + values[:, gain]) - 1
        values[:, phase] = wrap_phase(values[:, phase])
    with np.errstate(all="ignore"):  # flagged channels hold zeros
        values[:, : len(plan.response.names)] = plan.response.from_jones(jones)
        return plan.constrain(values, channels)
