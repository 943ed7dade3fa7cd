"""What a fit assumed and what it found, as data. Each becomes a sentence only when it is read.

Decisions are taken on a statement's kind, so any wording here can be changed freely.
"""

import re
from collections.abc import Iterable, Mapping
from enum import StrEnum
from typing import Any, NamedTuple


class Assumption(StrEnum):
    CANDLE_V = "candle-v"
    ON_OFF_V = "on-off-v"
    DIODE_V = "diode-v"
    SOURCE_V = "source-v"
    EQUAL_ELLIPTICITY = "equal-ellipticity"
    RECEPTOR_ANGLE = "receptor-angle"
    DIODE_ANGLE = "diode-angle"
    ZERO_PHASE = "zero-phase"
    TEMPLATE = "template"
    TEMPLATE_GAIN = "template-gain"
    UNIT_GAIN = "unit-gain"
    QUASAR = "quasar"
    FEED = "feed"
    DIODE_AFTER_FEED = "diode-after-feed"
    HOLD = "hold"
    TIE = "tie"
    PRIOR = "prior"
    SMOOTH = "smooth"
    CROSS_PHASE = "cross-phase"
    HANDEDNESS = "handedness"
    ERA = "era"
    SYSTEM_GAIN = "system-gain"
    OTHER = "other-assumption"


class Finding(StrEnum):
    ALIGNED = "aligned"
    MISSED_PHASE = "missed-phase"
    SWAPPED_RECEPTORS = "swapped-receptors"
    BETTER_WITH_OTHER_SIGN = "better-with-other-sign"
    REVERSED_DIODE = "reversed-diode"
    DRIFT_CHOSEN = "drift-chosen"
    CHROMATIC_DRIFT = "chromatic-drift"
    UNEXPLAINED = "unexplained"  # in files of version 2, which store its words
    UNSETTLED = "unsettled"
    NOT_TURNING = "not-turning"
    TURNING_BACKWARDS = "turning-backwards"
    WRONG_CLOCK = "wrong-clock"
    FLAT_ROTATION = "flat-rotation"
    FAINT = "faint"
    SPIKES = "spikes"
    NO_ERRORS = "no-errors"
    SHORT_TRACK = "short-track"
    POOR_FIT = "poor-fit"
    NOT_SMOOTHED = "not-smoothed"
    DELAY = "delay"
    FORECAST = "forecast"
    MODES = "modes"
    JITTER = "jitter"
    UNPLACED_STEP = "unplaced-step"  # in files of version 3, as is the next
    DOUBTFUL_CROSS = "doubtful-cross-products"
    MIRROR = "mirror"
    COMPRESSION = "compression"
    CROSS_LOSS = "cross-loss"
    CROSS_NOISE = "cross-noise"
    ELEVATION_LEAKAGE = "elevation-leakage"
    DIODE_DISAGREES = "diode-disagrees"
    TEMPLATE_MISMATCH = "template-mismatch"
    TURNED_TEMPLATE = "turned-template"
    TIME_PATTERN = "time-pattern"
    ANGLE_PATTERN = "angle-pattern"
    ELEVATION_PATTERN = "elevation-pattern"
    BRIGHTNESS_PATTERN = "brightness-pattern"
    POLARIZED_NOISE = "polarized-noise"
    ERRORS_TOO_SMALL = "errors-too-small"
    DOUBTFUL_FEED = "doubtful-feed"
    QUASAR_RANGE = "quasar-range"
    QUASAR_MISMATCH = "quasar-mismatch"
    IRREGULAR = "irregular"
    IMPLAUSIBLE = "implausible"
    UNKNOWN_TIMES = "unknown-times"
    POOR_SOURCE = "poor-source"
    COMPETES = "competes"
    UNDETERMINED = "undetermined"
    RECEIVER_CHANGE = "receiver-change"
    UNPLACED_NIGHT = "unplaced-night"
    ERA_WITHOUT_FEED = "era-without-feed"
    ERA_WITHOUT_TRACK = "era-without-track"
    ERA_WITHOUT_CANDLE = "era-without-candle"
    ODD_NIGHT = "odd-night"
    ODD_DIODE = "odd-diode"
    ODD_SYSTEM = "odd-system"
    UNSTEADY_FEED = "unsteady-feed"
    UNSTEADY_DIODE = "unsteady-diode"
    UNWATCHED_GAINS = "unwatched-gains"
    DISTANT_DIODE = "distant-diode"
    FAILED_ALONE = "failed-alone"
    OTHER = "other-finding"


Kind = Assumption | Finding

WRONG_SIGNS = (Finding.SWAPPED_RECEPTORS, Finding.BETTER_WITH_OTHER_SIGN, Finding.REVERSED_DIODE)
WRONG_GEOMETRY = (*WRONG_SIGNS, Finding.NOT_TURNING, Finding.TURNING_BACKWARDS)

WORDING: dict[Kind, str] = {
    Assumption.CANDLE_V: "candle-v: the flux calibrator has no circular polarization",
    Assumption.ON_OFF_V: (
        "on-off-v: the flux calibrator adds no circular polarization to the sky beside it"
    ),
    Assumption.DIODE_V: (
        "diode-v: the diode has no circular polarization, beyond what FD_XYPH states"
    ),
    Assumption.SOURCE_V: "{name}: the tracked source has no circular polarization",
    Assumption.EQUAL_ELLIPTICITY: "equal-ellipticity: the two receptors are equally elliptical",
    Assumption.RECEPTOR_ANGLE: "receptor-angle: position angles are measured from receptor 0",
    Assumption.DIODE_ANGLE: "diode-angle: the diode has its nominal position angle",
    Assumption.ZERO_PHASE: (
        "zero-phase: position angles are measured from where the differential phase is zero"
    ),
    Assumption.TEMPLATE: "template: the pulsar is as in {file}",
    Assumption.TEMPLATE_GAIN: (
        "template-gain: without a diode, G² is the mean flux over the template's"
    ),
    Assumption.UNIT_GAIN: "unit-gain: without a diode there is no flux scale, so G is 1",
    Assumption.QUASAR: "quasar: {source}.Q and {source}.U are as given, and its flux is the unit",
    Finding.QUASAR_RANGE: "the polarization of {source} is extrapolated to {count} channel(s)",
    Finding.QUASAR_MISMATCH: (
        "the cross products of {source} are {ratio:.2f} times what its polarization gives"
    ),
    Assumption.FEED: "feed: as in {file}",
    Assumption.DIODE_AFTER_FEED: "diode-after-feed: the diode bypasses the feed",
    Assumption.HOLD: "hold: {parameter} = {value}",
    Assumption.TIE: "tie: {parameter} = {other}",
    Assumption.PRIOR: "prior: {parameter} = {mean} ± {sigma}",
    Assumption.SMOOTH: "smooth: the response is smooth in frequency",
    Assumption.CROSS_PHASE: (
        "cross-phase: the sign of V is as BE_PHASE has it, which these data cannot check"
    ),
    Assumption.HANDEDNESS: (
        "handedness: the receptors are as FD_HAND has them, which these data cannot check"
    ),
    Finding.ALIGNED: "{source} was aligned by cross-correlation",
    Finding.MISSED_PHASE: (
        "{source} misses its predicted phase by up to {turns:.2g} turns, so its ephemeris is out "
        "of date; the fit has aligned it"
    ),
    Finding.IRREGULAR: "{parameter} {manner}, by {change} from least to most; that is fitted",
    Finding.IMPLAUSIBLE: (
        "the fit needs {size:.3g} for the {term}, where more than {largest:g} in a night is not "
        "plausible, so it has probably found something else"
    ),
    Finding.POOR_SOURCE: (
        "the scans of the calibrator '{source}' do not fit: their χ²/ν is {reduced:.3g}, as when "
        "a satellite or other interference is in them"
    ),
    Finding.SWAPPED_RECEPTORS: (
        "the receptors come out swapped, so the data fit the opposite {signs}"
    ),
    Finding.BETTER_WITH_OTHER_SIGN: "the fit is far better with the opposite {signs}",
    Finding.REVERSED_DIODE: (
        "the diode's polarization comes out opposite to the header's, so the data fit the "
        "opposite {signs}, unless FD_SANG or FD_XYPH is wrong"
    ),
    Finding.DRIFT_CHOSEN: "--drift auto chose {drift}, and found {steps}",
    Finding.CHROMATIC_DRIFT: (
        "the change in {parameters} differs across the band, so each channel has its own"
    ),
    Finding.UNSETTLED: "the drift, steps and rotation did not settle in {rounds} rounds",
    Finding.NOT_TURNING: (
        "the source does not turn with parallactic angle: the mount is equatorial, the feed tracks "
        "the sky, or the data are already corrected for it"
    ),
    Finding.TURNING_BACKWARDS: (
        "the source turns against the parallactic angle, so the data fit the opposite {signs}"
    ),
    Finding.WRONG_CLOCK: (
        "the source turns as if the clock were {minutes:+.1f} minutes out, or the right ascension "
        "or the site's longitude by as much"
    ),
    Finding.FLAT_ROTATION: (
        "the source turns by {degrees:.1f}° more than predicted, alike at every frequency: the "
        "mount, the feed angle or the source's position may be wrong"
    ),
    Finding.FAINT: (
        "the pulsar is too faint to solve {count} channel(s) alone; --smooth would let them "
        "contribute"
    ),
    Finding.SPIKES: "left out {count} bins of the diode's observations as spikes",
    Finding.NO_ERRORS: "the input gives no errors, so they are scaled by the scatter: χ²/ν is 1",
    Finding.SHORT_TRACK: (
        "only {degrees:.0f}° of parallactic angle: the feed is nearly degenerate, and sensitive "
        "to systematic errors. 90° is good"
    ),
    Finding.POOR_FIT: (
        "χ²/ν is above {limit:g} in {count} channel(s). A bright pulsar's jitter does that; "
        "otherwise suspect interference, or a change that the model lacks"
    ),
    Finding.NOT_SMOOTHED: "not smoothed: that needs at least {fewest} solved channels",
    Finding.DELAY: "the slope of φ is a delay of {nanoseconds:.3f} ns between receptors",
    Finding.FORECAST: (
        "a forecast for one channel: the values are those assumed, and the errors leave out "
        "jitter, the built-in terms, and any change in a term of your own"
    ),
    Finding.COMPETES: (
        "{own} competes with the built-in {rivals}, which can make the same change and may have "
        "taken some of it. To fit yours alone, solve with {switch}"
    ),
    Finding.UNDETERMINED: (
        "the data do not determine {parameters} in each channel. Give them priors (--prior "
        "NAME=MEAN,SIGMA, which takes a whole branch too), hold some, or share them across the band"
    ),
    Finding.MODES: (
        "{source} changes its shape or mode {switches} time(s), so each of its {count} modes has "
        "states of its own"
    ),
    Finding.JITTER: (
        "the pulse varies by {size:.1%} from one sub-integration to the next, beyond the noise, as "
        "jitter makes it; the errors allow for that"
    ),
    Finding.UNKNOWN_TIMES: (
        "the response is uncertain by {size:.1%} from MJD {start:.4f} to {stop:.4f}, where "
        "{count} sub-integration(s) have too little pulse to show it"
    ),
    Finding.MIRROR: (
        "in {count} channel(s) the mirror solution, with φ off by 90° and V reversed, fits as well"
    ),
    Finding.COMPRESSION: (
        "the cross products are {size:.1%} too strong for the powers, as compression in the "
        "amplifiers or the samplers leaves them"
    ),
    Finding.CROSS_LOSS: (
        "{size:.1%} of the cross products is lost, as a delay or phase noise between the "
        "receptors, coarse sampling or averaging before calibration would do"
    ),
    Finding.CROSS_NOISE: (
        "the noise in the cross products differs by {size:+.1%} from what the powers imply, as "
        "from compression or a wrong scale, and the pulsar cannot rule that out"
    ),
    Finding.ELEVATION_LEAKAGE: (
        "the feed's leakage changes with elevation by ±{size:.1%}, as when the dish sags or the "
        "pointing is off"
    ),
    Finding.DIODE_DISAGREES: (
        "the diode disagrees with the pulsar by ±{degrees:.2g}° from scan to scan, as if its own "
        "phase or balance drifts; that is fitted"
    ),
    Finding.TEMPLATE_MISMATCH: (
        "{source} does not match its template: the pulse has changed or jitters, or the template "
        "is of another frequency or RM, or was not well calibrated"
    ),
    Finding.TURNED_TEMPLATE: (
        "the sky's rotation changes by {degrees:.2g}°, and against a template its mean passes for "
        "a turn of the feed"
    ),
    Finding.TIME_PATTERN: (
        "the residuals have a pattern in time, as from a slow change in the pulse's shape, "
        "interference, or drift that the model lacks"
    ),
    Finding.ANGLE_PATTERN: (
        "the residuals have a pattern in parallactic angle, as from a feed that depolarizes or "
        "that the model cannot describe, or from wrong geometry"
    ),
    Finding.ELEVATION_PATTERN: (
        "the residuals have a pattern in elevation, as from a dish that sags or from spillover"
    ),
    Finding.BRIGHTNESS_PATTERN: (
        "the residuals have a pattern in the pulsar's brightness, as from compression or from "
        "samples that clip"
    ),
    Finding.POLARIZED_NOISE: (
        "the sky and system towards the flux calibrator come out {size:.1%} polarized, so some "
        "noise enters after the feed, and candle-v does not quite hold"
    ),
    Finding.ERRORS_TOO_SMALL: (
        "the residuals scatter by more than radiometer noise, as jitter or interference makes "
        "them, so the errors are about {factor:.2g} times too small"
    ),
    Finding.DOUBTFUL_FEED: "the feed that is held comes from a solution that is {verdict}",
    Assumption.ERA: (
        "era: the feed and the diode are pooled over {tracks} track(s) and {matched} matched "
        "observation(s)"
    ),
    Assumption.SYSTEM_GAIN: (
        "system-gain: without a diode, G is from the system's noise, which is as on other nights"
    ),
    Finding.RECEIVER_CHANGE: (
        "the receiver changed between MJD {start:.2f} and {stop:.2f}: solved apart, those nights' "
        "feeds or diodes differ by {size:.1%}"
    ),
    Finding.UNPLACED_NIGHT: (
        "this night cannot be placed: the receiver changed between MJD {start:.2f} and {stop:.2f}, "
        "and its data do not show on which side it lies"
    ),
    Finding.ERA_WITHOUT_FEED: (
        "the receiver has changed, and nothing in this era measures its feed, so another era's is "
        "used"
    ),
    Finding.ERA_WITHOUT_TRACK: (
        "this era has no track, so its feed rests on standards from another, and a change in the "
        "pulsar could pass for it"
    ),
    Finding.ERA_WITHOUT_CANDLE: (
        "no flux calibrator fixes the mixing of I with V in this era, so that rests on the "
        "assumptions"
    ),
    Finding.ODD_NIGHT: "the feed comes out {size:.1%} from that of the nights around this one",
    Finding.ODD_DIODE: "the diode's scan is {size:.1%} from those of the nights around this one",
    Finding.ODD_SYSTEM: (
        "the diode is {size:.0%} stronger or weaker beside the system's noise than on other nights"
    ),
    Finding.UNSTEADY_FEED: "the feed scatters by {beyond:.2%} from night to night",
    Finding.UNSTEADY_DIODE: "the diode's polarization varies by {size:.1%} from night to night",
    Finding.UNWATCHED_GAINS: (
        "the gains are from the diode alone, up to {hours:.1f} h away. In that time they move by "
        "{beyond:.2%} on the tracks"
    ),
    Finding.DISTANT_DIODE: "the diode was observed on another source, whose gains may differ",
    Finding.FAILED_ALONE: "the pulsar could not be fitted: {cause}",
}

# Version 1 of the solution file stored only sentences. These are its words, which never change.
_VERSION_1_FINDINGS = {
    Finding.ALIGNED: ".* was aligned by cross-correlation",
    Finding.MISSED_PHASE: ".* misses its predicted phase by",
    Finding.SWAPPED_RECEPTORS: "the receptors come out swapped",
    Finding.BETTER_WITH_OTHER_SIGN: "the fit is far better with the opposite",
    Finding.REVERSED_DIODE: "the diode's polarization comes out opposite",
    Finding.DRIFT_CHOSEN: "--drift auto chose",
    Finding.SPIKES: r"left out \d+ bins of the diode's",
    Finding.NO_ERRORS: "the input gives no errors",
    Finding.SHORT_TRACK: r"only \d+° of parallactic angle",
    Finding.NOT_SMOOTHED: "not smoothed:",
    Finding.DELAY: "the slope of φ is a delay",
    Finding.FORECAST: "a forecast:",
}


class Statement(NamedTuple):
    kind: Kind
    # In JSON's types. A finding's "bias" is how far it could move the gain-free Mueller matrix, and
    # "beyond" is the part of that which the covariance cannot hold.
    details: Mapping[str, Any]
    wording: str | None = None  # of a statement that came as text, from a file or a user

    def __str__(self) -> str:
        return WORDING[self.kind].format(**self.details) if self.wording is None else self.wording


def state(kind: Kind, **details: Any) -> Statement:
    return Statement(kind, details)


def recognize(text: str, family: type[Kind]) -> Statement:
    """A bare sentence as a statement, with the kind that those words had in version 1."""
    patterns: Mapping[Any, str] = _VERSION_1_FINDINGS
    if family is Assumption:
        patterns = {kind: f"{kind}:" for kind in Assumption}
    kinds = (kind for kind, pattern in patterns.items() if re.match(pattern, text, re.DOTALL))
    return Statement(next(kinds, family.OTHER), {}, text)


class _Sentence(str):
    """Text that remembers its statement, so that `dataclasses.replace` does not lose the kind."""

    statement: Statement


class Sentences:
    """A dataclass field that holds statements, and reads as a tuple of text."""

    def __init__(self, family: type[Kind]):
        self._family = family

    def __set_name__(self, _: type, name: str) -> None:
        self._name = name

    def __set__(self, owner: object, items: Iterable[Statement | str]) -> None:
        vars(owner)[self._name] = tuple(map(self._statement, items))

    def __get__(self, owner: object, _: type | None = None) -> tuple[str, ...]:
        return () if owner is None else tuple(map(self._sentence, vars(owner)[self._name]))

    def _statement(self, item: Statement | str) -> Statement:
        if isinstance(item, Statement):
            return item
        return item.statement if isinstance(item, _Sentence) else recognize(item, self._family)

    @staticmethod
    def _sentence(statement: Statement) -> str:
        sentence = _Sentence(statement)
        sentence.statement = statement
        return sentence


def statements(solution: object, *kinds: Kind) -> list[Statement]:
    """A solution's assumptions and findings, or those of them that are of these kinds."""
    everything = [*vars(solution)["assumptions"], *vars(solution)["notes"]]
    return [statement for statement in everything if not kinds or statement.kind in kinds]
