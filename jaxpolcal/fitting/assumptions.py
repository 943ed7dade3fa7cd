"""The named assumptions that break the degeneracies of Appendix B.

Tracking an unknown source leaves a boost along V and a rotation about V undetermined.
"""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from jaxpolcal.errors import CalibrationError
from jaxpolcal.model.responses import Response
from jaxpolcal.observing.run import Run
from jaxpolcal.observing.template import Matched
from jaxpolcal.solver.constraints import Constraint, hold, tie

BOOST = {
    "candle-v": "the flux calibrator has no circular polarization",
    "on-off-v": "the flux calibrator adds no circular polarization to the sky beside it",
    "diode-v": "the diode has no circular polarization, beyond what FD_XYPH states",
    "source-v": "the tracked source has no circular polarization",
    "equal-ellipticity": "the two receptors are equally elliptical",
}
ROTATION = {
    "receptor-angle": "position angles are measured from receptor 0",
    "diode-angle": "the diode has its nominal position angle",
    "zero-phase": "position angles are measured from where the differential phase is zero",
}
_ORIENTATION = ("orientation_0", "rotation_3")
_TEMPLATE_GAIN = "template-gain: without a diode, G² is the mean flux over the template's"
_UNIT_GAIN = "unit-gain: without a diode there is no flux scale, so G is 1"
_LEAST_COVERAGE = 10.0  # degrees; below it the feed is all systematic error, whatever the noise


class Assumptions(NamedTuple):
    names: tuple[str, ...]
    descriptions: tuple[str, ...]
    constraints: tuple[Constraint, ...]
    without_v: frozenset[str]  # the pulsars whose V is held at zero


def coverage(run: Run) -> float:
    """Degrees of rotation through which the best-covered source was seen, at most 180."""

    def span(angles: np.ndarray) -> float:
        ordered = np.sort(np.degrees(angles) % 180)
        return 180 - np.diff(ordered, append=ordered[0] + 180).max()

    return max(map(span, run.angles), default=0.0)


def nominal_diode(run: Run, with_phase: bool = True) -> np.ndarray:
    """The ideal diode's (Q, U, V): equal power in both receptors, with the phase FD_XYPH."""
    phase = np.radians(run.receiver.diode_phase) * with_phase
    to_receptors = run.receiver.projection(basis=not (run.after_feed or run.basis_corrected))
    return (to_receptors.T @ [1, 0, np.cos(phase), np.sin(phase)])[1:]


def find(response: Response, *wanted: str) -> str | None:
    """The first of these parameters that the response has, at any depth of its pytree."""
    return next((n for word in wanted for n in response.names if n.split(".")[-1] == word), None)


def choose_assumptions(
    run: Run, response: Response, requested: Sequence[str], conditioned: Collection[str]
) -> Assumptions:
    """Those requested, with a default for each degeneracy that they leave open.

    A default gives way to a user's own condition on its parameter: one of `conditioned`.
    """
    diode, circular = bool(run.named("diode")), run.receiver.circular
    feed = [name for name in response.names if name not in conditioned]
    has_feed = len(response.names) >= 7 and len(feed) > 3
    templates = [track.template for track in run.tracks if isinstance(track, Matched)]
    tracked = coverage(run) >= _LEAST_COVERAGE or bool(templates)
    if not tracked and (has_feed or not diode):
        raise CalibrationError(
            f"{run.inputs[0] if run.inputs else 'the run'}: the problem is degenerate: "
            f"the run covers {coverage(run):.1f}° of parallactic angle, and a fit needs at least "
            f"{_LEAST_COVERAGE:g}°. Track a source through more (90° is good), or assume an "
            "ideal feed with --model single and a diode observation, or use --template"
        )

    names = [name for name in dict.fromkeys(requested) if name != "none"]
    kinds = {name.partition(":")[0] for name in names}

    def add_default(name: str, position: int) -> None:
        touched = {key for c in _constraints(name, run, response) for key in c.coefficients}
        if not touched & set(conditioned):
            names.insert(position, name)

    # An ideal linear feed can imitate neither transformation. An ideal circular one does both,
    # with γ and φ.
    if (has_feed or circular or not tracked) and not templates and "none" not in requested:
        if not kinds & BOOST.keys():
            add_default(_default_boost(run, has_feed), 0)
        if not kinds & ROTATION.keys():
            by_feed = not circular and (find(response, *_ORIENTATION) or not diode)
            rotation = "receptor-angle" if by_feed else "diode-angle" if diode else "zero-phase"
            add_default(rotation, len(names))

    constraints = [c for name in names for c in _constraints(name, run, response)]
    descriptions = [f"{name}: {(BOOST | ROTATION)[name.partition(':')[0]]}" for name in names]
    descriptions += [f"template: the pulsar is as in {t.path.name}" for t in templates]
    if not diode and templates:
        descriptions.append(_TEMPLATE_GAIN)
    elif not diode and (gain := find(response, "gain")) and gain not in conditioned:
        constraints.append(hold(gain, 1.0))
        descriptions.append(_UNIT_GAIN)
    without_v = frozenset(s for name in names for s in _sources_without_v(name, run))
    return Assumptions(tuple(names), tuple(descriptions), tuple(constraints), without_v)


def _default_boost(run: Run, has_feed: bool) -> str:
    if run.named("candle") and (has_feed or run.angles):
        return "candle-v"
    # A diode that bypasses linear feeds says nothing about them.
    if run.named("diode") and not (run.after_feed and has_feed and not run.receiver.circular):
        return "diode-v"
    if run.receiver.circular:
        raise CalibrationError(
            "the problem is degenerate: with circular feeds and no diode, nothing separates "
            "differential gain from the source's V. Add diode observations, or --assume source-v"
        )
    return "equal-ellipticity"


def _sources_without_v(assumption: str, run: Run) -> list[str]:
    kind, _, source = assumption.partition(":")
    tracked = [*run.named("tracked"), *(track.name for track in run.tracks)]
    if kind != "source-v":
        return []
    if source and source not in tracked:
        raise CalibrationError(f"{assumption}: the sources are {', '.join(tracked)}")
    return [source] if source else tracked


def _constraints(name: str, run: Run, response: Response) -> list[Constraint]:
    def require(condition: object, what: str) -> None:
        if not condition:
            raise CalibrationError(f"the assumption {name} needs {what}")

    def parameter(*wanted: str) -> str:
        found = find(response, *wanted)
        require(found, f"a model that has {wanted[0]}; choose another with --assume")
        return str(found)

    def linear_feeds(remedy: str) -> None:
        require(
            not run.receiver.circular,
            f"linear feeds; with circular ones the problem stays degenerate. Use {remedy}",
        )

    off = [name for name in run.named("candle") if re.fullmatch(r"off\d*", name)]
    on = [name for name in run.named("candle") if name not in off]

    def nearest_off(candle: str) -> str:
        return min(off, key=lambda name: abs(run.times_of(name)[0] - run.times_of(candle)[0]))

    match name.partition(":"):
        case "candle-v", "", _:
            require(on, "an observation on a flux calibrator (OBS_MODE = FON)")
            return [hold(f"{candle}.V") for candle in on]
        case "on-off-v", "", _:
            require(on and off, "observations on and off a flux calibrator (FON and FOF)")
            return [tie(f"{candle}.V", f"{nearest_off(candle)}.V") for candle in on]
        case "diode-v", "", _:
            require(run.named("diode"), "an observation of the diode")
            q, u, v = nominal_diode(run)
            if abs(v) < 1e-9:
                return [hold("diode.V")]
            # FD_XYPH makes a linear feed's diode elliptical, and then it is that which is assumed.
            linear = nominal_diode(run, with_phase=False)
            cosine = linear @ [q, u, v]
            shape = {"diode.V": cosine, "diode.Q": -v * linear[0], "diode.U": -v * linear[1]}
            return [Constraint({key: x for key, x in shape.items() if abs(x) > 1e-9})]
        case "source-v", _, _:
            sources = _sources_without_v(name, run)
            require(sources, "a pulsar or a table")
            return [hold(f"{source}.V") for source in sources if source in run.named("tracked")]
        case "equal-ellipticity", "", _:
            linear_feeds("candle-v, diode-v or source-v")
            if response.name.startswith("britton"):
                return [hold("boost_3")]
            return [tie(parameter("ellipticity_1"), parameter("ellipticity_0"))]
        case "receptor-angle", "", _:
            linear_feeds("diode-angle")
            return [hold(parameter(*_ORIENTATION))]
        case "diode-angle", "", _:
            require(run.named("diode"), "an observation of the diode")
            q, u, _ = nominal_diode(run, with_phase=run.receiver.circular)
            across = {"diode.Q": u, "diode.U": -q}
            return [Constraint({key: x for key, x in across.items() if abs(x) > 1e-9})]
        case "zero-phase", "", _:
            require(run.receiver.circular, "circular feeds; use receptor-angle or diode-angle")
            return [hold(parameter("differential_phase", "rotation_1"))]
    raise CalibrationError(f"unknown assumption {name!r}; there are: {', '.join(BOOST | ROTATION)}")
