"""The sentence for each kind of statement. Decisions are taken on kinds, so any may be reworded."""

from jaxpolcal.solution.kinds import Assumption, Finding, Kind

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
