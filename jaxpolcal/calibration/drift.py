"""Which of G, γ and φ change with time, and how: polynomials within a night, and steps."""

import re
from collections.abc import Sequence

import numpy as np

from jaxpolcal.calibration.options import Options, words
from jaxpolcal.errors import CalibrationError
from jaxpolcal.observing.run import Run, split_at_gaps
from jaxpolcal.solution import BACKEND, Variation

_PARAMETERS = dict(zip(["g", "gamma", "phi", *BACKEND], 2 * BACKEND))
_MAX_ORDER = 9
_LONG_TRACK = 2.0  # hours
_BEFORE_DIODE = 5 / 3600  # hours by which a step comes before a diode observation starts
_SCAN = 0.1  # hours; diode observations nearer than this are one point on a polynomial


def choose_variations(run: Run, options: Options) -> tuple[Variation, ...]:
    times = np.concatenate([run.tracked_times, run.diode_times])
    orders, steps = _orders(words(options.drift)), _steps(run, options.steps)
    if not np.isfinite(times).all():
        if any((orders or {}).values()) or any((steps or {}).values()):
            raise CalibrationError("drift and steps cannot be fitted: the input gives no times")
        return ()
    # Backends are set up afresh each night, so every one of the three may jump in between.
    nights = split_at_gaps(times)
    gaps = [(before[-1] + after[0]) / 2 for before, after in zip(nights, nights[1:])]
    variations = []
    for parameter in BACKEND:
        for k, window in enumerate(zip([-np.inf, *gaps], [*gaps, np.inf]), 1):
            variations += _polynomial(run, parameter, orders, window, f"night{k}.")
        # With the source's flux free, only the diode measures the gain.
        by_diode = parameter == "gain" and options.flux != "constant"
        edges = [] if steps is None else [*gaps, *steps[parameter]]
        variations += _segments(parameter, edges, run.diode_times if by_diode else times)
    return tuple(variations)


def _orders(requested: Sequence[str]) -> dict[str, int] | None:
    """None leaves them to the default."""
    if not requested:
        return None
    orders = {}
    for word in requested if requested != ["none"] else []:
        match = re.fullmatch(r"(\w+):(\d+)", word.lower())
        if not match or match[1] not in _PARAMETERS or int(match[2]) > _MAX_ORDER:
            raise CalibrationError(
                f"cannot read the drift {word!r}: give gain, gamma or phi with an order up to "
                f"{_MAX_ORDER}, as in phi:3, or else none"
            )
        orders[_PARAMETERS[match[1]]] = int(match[2])
    return orders


def _steps(run: Run, option: str | float | Sequence[str | float]) -> dict[str, list[float]] | None:
    """Hours from the epoch, by parameter. None means no steps even between nights."""
    requested = words(list(map(str, np.ravel(option))))
    if requested == ["none"]:
        return None
    steps: dict[str, list[float]] = {parameter: [] for parameter in BACKEND}
    for word in requested:
        match = re.fullmatch(r"(?:(\w+)@)?(diode|\d+\.?\d*)", word.lower())
        if not match or match[1] not in (None, *_PARAMETERS):
            raise CalibrationError(
                f"cannot read the step {word!r}: give an MJD or diode, alone or as in phi@diode"
            )
        if match[2] == "diode":
            if not run.diode_starts:
                raise CalibrationError("steps at each diode observation need diode files")
            hours = [start - _BEFORE_DIODE for start in run.diode_starts]
        else:
            hours = [24 * (float(match[2]) - run.epoch)]
            times = np.concatenate([run.tracked_times, run.diode_times])
            if hours[0] <= times.min() or hours[0] > times.max():
                first, last = run.epoch + np.array([times.min(), times.max()]) / 24
                raise CalibrationError(
                    f"the step {word} is outside the data, from MJD {first:.4f} to {last:.4f}"
                )
        for parameter in [_PARAMETERS[match[1]]] if match[1] else BACKEND:
            steps[parameter] += hours
    return steps


def _polynomial(
    run: Run, parameter: str, orders: dict[str, int] | None, window: tuple[float, float], night: str
) -> list[Variation]:
    """In one night. That of the epoch has no prefix to its names."""
    start, stop = window
    times = run.tracked_times if run.angles else run.diode_times
    times = times[(times >= start) & (times < stop)]
    if not len(times):
        return []
    order = (orders or {}).get(parameter, 0)
    if orders is None and parameter == "differential_phase" and np.ptp(times) > _LONG_TRACK:
        order = min(3, len(split_at_gaps(times, _SCAN) if not run.angles else times) - 1)
    prefix, origin = "", 0.0
    if not start <= 0 < stop:
        prefix, origin, order = night, (times.min() + times.max()) / 2, min(order, len(times) - 1)
    return [
        Variation(f"{prefix}drift{power}.{parameter}", parameter, power, origin, start, stop)
        for power in range(1, order + 1)
    ]


def _segments(parameter: str, edges: Sequence[float], evidence: np.ndarray) -> list[Variation]:
    """An offset for each stretch between steps, but that of the epoch. A stretch without any of
    the `evidence` is joined to its neighbour."""
    kept = [-np.inf]
    for edge in sorted(edges):
        if np.any((evidence >= kept[-1]) & (evidence < edge)) and np.any(evidence >= edge):
            kept.append(edge)
    return [
        Variation(f"segment{k}.{parameter}", parameter, 0, 0.0, start, stop)
        for k, (start, stop) in enumerate(zip(kept, [*kept[1:], np.inf]), 1)
        if not start <= 0 < stop
    ]
