"""The named assumptions that break the degeneracies of Appendix B.

Tracking an unknown source leaves a boost along V and a rotation about V undetermined.
"""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from jaxpolcal.errors import CalibrationError
from jaxpolcal.formats.headers import parse_header
from jaxpolcal.model.names import BACKEND, JONES_PARAMETERS, stokes_names
from jaxpolcal.model.responses import Response
from jaxpolcal.observing.run import Run, degrees_covered
from jaxpolcal.observing.template import Matched
from jaxpolcal.solution.kinds import Assumption
from jaxpolcal.solution.statements import Statement, state
from jaxpolcal.solver.constraints import Constraint, hold, tie

_BOOSTS = (
    Assumption.CANDLE_V,
    Assumption.ON_OFF_V,
    Assumption.DIODE_V,
    Assumption.SOURCE_V,
    Assumption.EQUAL_ELLIPTICITY,
)
_ROTATIONS = (Assumption.RECEPTOR_ANGLE, Assumption.DIODE_ANGLE, Assumption.ZERO_PHASE)
_ORIENTATION = ("orientation_0", "rotation_3")
_LEAST_COVERAGE = 10.0  # degrees; below it the feed is all systematic error, whatever the noise
_ROUNDING = 1e-9  # of the sine of an angle that is meant to be zero


class Assumptions(NamedTuple):
    statements: tuple[Statement, ...]
    constraints: tuple[Constraint, ...]
    without_v: frozenset[str]  # the pulsars whose V is held at zero

    def include(self, *kinds: Assumption) -> bool:
        return any(statement.kind in kinds for statement in self.statements)


def coverage(run: Run) -> float:
    """That of the best-covered source."""
    return max(map(degrees_covered, run.angles), default=0.0)


def nominal_diode(run: Run, with_phase: bool = True) -> np.ndarray:
    """The ideal diode's (Q, U, V): equal power in both receptors, with the phase FD_XYPH."""
    phase = np.radians(run.receiver.diode_phase) if with_phase else 0.0
    to_receptors = run.receiver.projection(basis=not (run.after_feed or run.basis_corrected))
    return (to_receptors.T @ [1, 0, np.cos(phase), np.sin(phase)])[1:]


def is_off(candle: str) -> bool:
    """Whether a source is the sky beside a flux calibrator."""
    return bool(re.fullmatch(r"off\d*", candle))


def leaves_boost_open(requested: Sequence[str]) -> bool:
    return not any(word.partition(":")[0] in (*_BOOSTS, "none") for word in requested)


def other_signs(run: Run) -> tuple[str, str]:
    phase = -1 if parse_header(run.header).get("BE_PHASE") == -1 else 1
    return (
        f"handedness (--set FD_HAND={-run.receiver.hand})",
        f"cross-phase (--set BE_PHASE={-phase})",
    )


def reversing_signs(run: Run) -> str:
    """The cards that reverse the sense of position angle."""
    hand, cross_phase = other_signs(run)
    return f"{hand} or {cross_phase}" if run.receiver.circular else hand


def unchecked_signs(run: Run) -> list[Statement]:
    """The cards whose opposite would fit as well, with V reversed."""
    if any(isinstance(track, Matched) for track in run.tracks):
        return []
    unchecked = {
        Assumption.CROSS_PHASE: not (run.receiver.circular and run.angles),
        Assumption.HANDEDNESS: not (run.named("diode") and run.angles),
    }
    return [state(kind) for kind, assumed in unchecked.items() if assumed and run.inputs]


def find(response: Response, *wanted: str) -> str | None:
    """The first of these parameters that the response has, at any depth of its pytree."""
    return next((n for word in wanted for n in response.names if n.split(".")[-1] == word), None)


def choose_assumptions(
    run: Run, response: Response, requested: Sequence[str], conditioned: Collection[str]
) -> Assumptions:
    """The assumptions requested, with a default for each degeneracy that they leave open.

    A default gives way to a user's own condition on its parameter: one of `conditioned`.
    """
    diode = bool(run.named("diode"))
    unconditioned = [name for name in response.names if name not in conditioned]
    has_feed = len(response.names) >= JONES_PARAMETERS and len(unconditioned) > len(BACKEND)
    templates = [track.template for track in run.tracks if isinstance(track, Matched)]
    tracked = coverage(run) >= _LEAST_COVERAGE or bool(templates)
    if not tracked and (has_feed or not (diode or run.known)):
        raise CalibrationError(
            f"{run.inputs[0] if run.inputs else 'the run'}: the problem is degenerate: "
            f"the run covers {coverage(run):.1f}° of parallactic angle, and a fit needs at least "
            f"{_LEAST_COVERAGE:g}°. Track a source through more (90° is good), or assume an "
            "ideal feed with --model single and a diode observation, or use --template"
        )

    def unless_conditioned(kind: Assumption) -> list[Statement]:
        touched = {
            key for c in constraints_of(state(kind), run, response) for key in c.coefficients
        }
        return [state(kind)] if touched.isdisjoint(conditioned) else []

    chosen = [_parse(name) for name in dict.fromkeys(requested) if name != "none"]
    kinds = {statement.kind for statement in chosen}
    # An ideal linear feed can imitate neither transformation. An ideal circular one does both,
    # with γ and φ.
    degenerate = (has_feed or run.receiver.circular or not tracked) and not (templates or run.known)
    if degenerate and "none" not in requested:
        if kinds.isdisjoint(_BOOSTS):
            chosen = unless_conditioned(_default_boost(run, has_feed)) + chosen
        if kinds.isdisjoint(_ROTATIONS):
            chosen += unless_conditioned(_default_rotation(run, response))

    constraints = [c for statement in chosen for c in constraints_of(statement, run, response)]
    without_v = frozenset(s for statement in chosen for s in _sources_without_v(statement, run))
    chosen += [state(Assumption.TEMPLATE, file=template.path.name) for template in templates]
    if run.known:
        chosen.append(state(Assumption.QUASAR, source=run.known.quasar.name))
        constraints += map(hold, stokes_names(run.known.quasar.name), run.known.stokes.T)
    elif not diode and templates:
        chosen.append(state(Assumption.TEMPLATE_GAIN))
    elif not diode and (gain := find(response, "gain")) and gain not in conditioned:
        constraints.append(hold(gain, 1.0))
        chosen.append(state(Assumption.UNIT_GAIN))
    return Assumptions(tuple(chosen), tuple(constraints), without_v)


def _parse(name: str) -> Statement:
    """The assumption that a word of --assume asks for."""
    kind, _, source = name.partition(":")
    if kind == Assumption.SOURCE_V:
        return state(Assumption.SOURCE_V, name=name, source=source)
    if name not in (known := _BOOSTS + _ROTATIONS):
        raise CalibrationError(f"unknown assumption {name!r}; there are: {', '.join(known)}")
    return state(Assumption(name))


def _default_rotation(run: Run, response: Response) -> Assumption:
    diode = run.named("diode")
    if not run.receiver.circular and (find(response, *_ORIENTATION) or not diode):
        return Assumption.RECEPTOR_ANGLE
    return Assumption.DIODE_ANGLE if diode else Assumption.ZERO_PHASE


def _default_boost(run: Run, has_feed: bool) -> Assumption:
    if run.named("candle") and (has_feed or run.angles):
        # Noise that enters after the feed is the same on and off the candle.
        beside = any(map(is_off, run.named("candle"))) and not all(map(is_off, run.named("candle")))
        return Assumption.ON_OFF_V if beside else Assumption.CANDLE_V
    # A diode that bypasses linear feeds says nothing about them.
    if run.named("diode") and not (run.after_feed and has_feed and not run.receiver.circular):
        return Assumption.DIODE_V
    if run.receiver.circular:
        raise CalibrationError(
            "the problem is degenerate: with circular feeds and no diode, nothing separates "
            "differential gain from the source's V. Add diode observations, or --assume source-v"
        )
    return Assumption.EQUAL_ELLIPTICITY


def _sources_without_v(assumption: Statement, run: Run) -> list[str]:
    if assumption.kind is not Assumption.SOURCE_V:
        return []
    source = assumption.details["source"]
    tracked = [*run.named("tracked"), *(track.name for track in run.tracks)]
    if source and source not in tracked:
        raise CalibrationError(f"source-v:{source}: the sources are {', '.join(tracked)}")
    return [source] if source else tracked


def constraints_of(assumption: Statement, run: Run, response: Response) -> list[Constraint]:
    def require(condition: object, what: str) -> None:
        if not condition:
            raise CalibrationError(f"the assumption {assumption.kind} needs {what}")

    def parameter(*wanted: str) -> str:
        found = find(response, *wanted)
        require(found, f"a model that has {wanted[0]}; choose another with --assume")
        return str(found)

    def linear_feeds(remedy: str) -> None:
        require(
            not run.receiver.circular,
            f"linear feeds; with circular ones the problem stays degenerate. Use {remedy}",
        )

    off = [name for name in run.named("candle") if is_off(name)]
    on = [name for name in run.named("candle") if name not in off]

    def nearest_off(candle: str) -> str:
        return min(off, key=lambda name: abs(run.times_of(name)[0] - run.times_of(candle)[0]))

    match assumption.kind:
        case Assumption.CANDLE_V:
            require(on, "an observation on a flux calibrator (OBS_MODE = FON)")
            return [hold(f"{candle}.V") for candle in on]
        case Assumption.ON_OFF_V:
            require(on and off, "observations on and off a flux calibrator (FON and FOF)")
            return [tie(f"{candle}.V", f"{nearest_off(candle)}.V") for candle in on]
        case Assumption.DIODE_V:
            require(run.named("diode"), "an observation of the diode")
            q, u, v = nominal_diode(run)
            if abs(v) < _ROUNDING:
                return [hold("diode.V")]
            # FD_XYPH makes a linear feed's diode elliptical, and then it is that which is assumed.
            linear = nominal_diode(run, with_phase=False)
            cosine = linear @ [q, u, v]
            shape = {"diode.V": cosine, "diode.Q": -v * linear[0], "diode.U": -v * linear[1]}
            return [Constraint({key: x for key, x in shape.items() if abs(x) > _ROUNDING})]
        case Assumption.SOURCE_V:
            sources = _sources_without_v(assumption, run)
            require(sources, "a pulsar or a table")
            return [hold(f"{source}.V") for source in sources if source in run.named("tracked")]
        case Assumption.EQUAL_ELLIPTICITY:
            linear_feeds("candle-v, diode-v or source-v")
            if response.name.startswith("britton"):
                return [hold("boost_3")]
            return [tie(parameter("ellipticity_1"), parameter("ellipticity_0"))]
        case Assumption.RECEPTOR_ANGLE:
            linear_feeds("diode-angle")
            return [hold(parameter(*_ORIENTATION))]
        case Assumption.DIODE_ANGLE:
            require(run.named("diode"), "an observation of the diode")
            q, u, _ = nominal_diode(run, with_phase=run.receiver.circular)
            across = {"diode.Q": u, "diode.U": -q}
            return [Constraint({key: x for key, x in across.items() if abs(x) > _ROUNDING})]
        case Assumption.ZERO_PHASE:
            require(run.receiver.circular, "circular feeds; use receptor-angle or diode-angle")
            return [hold(parameter("differential_phase", "rotation_1"))]
    return []
