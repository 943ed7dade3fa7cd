"""Short descriptions of solutions and flux scales, in JSON's types."""

from collections import Counter
from typing import Any

import numpy as np

from jaxpolcal.formats.flux_cal import FluxCal
from jaxpolcal.model.names import BACKEND, DIODE, amount_name
from jaxpolcal.solution.drift import polynomial_orders, step_times
from jaxpolcal.solution.kinds import Assumption, Finding
from jaxpolcal.solution.misfit import POOR_FIT, reduced_chi_squared, rejected
from jaxpolcal.solution.record import SolutionRecord
from jaxpolcal.solution.statements import state, statements
from jaxpolcal.solution.status import Status
from jaxpolcal.solution.verdict import judge


def response_names(solution: SolutionRecord) -> list[str]:
    """The parameters of the response itself, without those of drift or of sources."""
    drift = {*(variation.name for variation in solution.variations), *map(amount_name, BACKEND)}
    owners = tuple(f"{source}." for source in (*solution.sources, DIODE))
    return [name for name in solution.names if name not in drift and not name.startswith(owners)]


def finite_or_none(value: Any) -> float | None:
    return float(value) if np.isfinite(value) else None


def _median(values: np.ndarray) -> float | None:
    finite = values[np.isfinite(values)]
    return float(np.median(finite)) if finite.size else None


def _band(record: SolutionRecord | FluxCal) -> dict[str, Any]:
    return {
        "epoch": record.epoch or None,
        "frequency": [finite_or_none(record.frequency[k]) for k in (0, -1)],
        "channels": len(record.valid),
        "valid_channels": int(record.valid.sum()),
    }


def _sky_rotation(solution: SolutionRecord) -> dict[str, Any]:
    """The parts that were found, each against time."""
    if (sky := solution.sky_rotation) is None:
        return {}
    mean = sky.rotation_measure.mean() if _rm_change(solution) else 0.0  # which is shown apart
    parts = {
        "ionosphere": (sky.rotation_measure - mean, sky.rotation_measure_error),
        "flat_rotation": (sky.angle, sky.angle_error),
    }
    mjd = (solution.epoch + sky.time / 24).tolist()
    return {
        name: {"mjd": mjd, "change": change.tolist(), "error": error.tolist()}
        for name, (change, error) in parts.items()
        if np.ptp(change)
    }


def _rm_change(solution: SolutionRecord) -> dict[str, Any]:
    """Since the template."""
    each = (x.details for x in statements(solution, Assumption.TEMPLATE))
    return next(({"rm_change": x["rm_change"]} for x in each if "rm_change" in x), {})


def _terms(solution: SolutionRecord) -> dict[str, Any]:
    """The user's own."""
    return {
        name: {
            "where": term.own.where,
            "prior": term.own.prior,
            "mjd": (solution.epoch + term.time / 24).tolist(),
            "values": term.values.tolist(),
            "errors": term.errors.tolist(),
        }
        for name, term in solution.terms.items()
        if term.own
    }


def describe_solution(solution: SolutionRecord) -> dict[str, Any]:
    errors, reduced = solution.errors, reduced_chi_squared(solution)
    notes = [str(note) for note in solution.notes]
    if poor := np.sum(reduced > POOR_FIT):
        notes.append(str(state(Finding.POOR_FIT, limit=POOR_FIT, count=poor)))
    verdict, leakage, angle_error = judge(solution), None, None
    if solution.propagated is not None:  # computing it would import JAX
        *into_stokes, angle_error = map(_median, solution.propagated.T)
        leakage = dict(zip("QUV", into_stokes))
    return {
        "kind": "solution",
        "model": solution.model,
        "feed": "circular" if solution.receiver.circular else "linear",
        **_band(solution),
        "flagged": {
            str(status): np.flatnonzero(solution.status == status).tolist()
            for status in Counter(solution.status[~solution.valid])
        },
        "filled": np.flatnonzero(solution.status == Status.FILLED).tolist(),
        "rejected": rejected(solution),
        "sources": list(solution.sources),
        "assumptions": [str(assumption) for assumption in solution.assumptions],
        "drift": polynomial_orders(solution.variations),
        "steps": step_times(solution.variations, solution.epoch),
        **_sky_rotation(solution),
        **_rm_change(solution),
        "terms": _terms(solution),
        "pulse_phase": solution.pulse_phase,
        "reduced_chi_squared": _median(reduced),
        "log_evidence": finite_or_none(solution.log_evidence),
        "response_error": verdict.response_error,
        "sensitivity": {
            name: x
            for name, moves in solution.sensitivity.items()
            if (x := _median(moves)) is not None
        },
        "leakage": leakage,
        "position_angle_error": angle_error,
        "degrees_of_freedom": _median(solution.degrees_of_freedom[np.isfinite(reduced)]),
        "free_parameters": _median(solution.free_parameters[solution.free_parameters > 0]),
        "parameters": {
            name: _over_the_band(values, errors[name])
            for name, values in solution.parameters.items()
            if np.isfinite(values).any()
        },
        "notes": notes,
        "verdict": verdict.headline,
        "concerns": list(map(str, verdict.concerns)),
    }


def describe_flux_scale(scale: FluxCal) -> dict[str, Any]:
    totals = {
        "diode (mJy)": (scale.diode, scale.diode_error),
        "system (mJy)": (scale.system, scale.system_error),
    }
    return {
        "kind": "flux scale",
        "method": "variable-gain" if scale.scale is None else "fixed-gain",
        **_band(scale),
        "parameters": {
            name: _over_the_band(values.sum(0), np.linalg.norm(errors, axis=0))
            for name, (values, errors) in totals.items()
            if scale.valid.any()
        },
    }


def _over_the_band(values: np.ndarray, errors: np.ndarray) -> dict[str, float | None]:
    finite = values[np.isfinite(values)]
    return {
        "median": _median(values),
        "lowest": finite_or_none(finite.min(initial=np.inf)),
        "highest": finite_or_none(finite.max(initial=-np.inf)),
        "median_error": _median(errors),
    }
