"""Which of G, γ and φ change with time, and how: polynomials within a night, and steps."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxpolcal.errors import CalibrationError
from jaxpolcal.fitting.options import Options, words
from jaxpolcal.model.names import BACKEND
from jaxpolcal.observing.run import Run, split_at_gaps
from jaxpolcal.solution.drift import Variation
from jaxpolcal.solution.kinds import Finding
from jaxpolcal.solution.statements import Statement, state

_PARAMETERS = dict(zip(["g", "gamma", "phi", *BACKEND], 2 * BACKEND))
SHORT_NAMES = dict(zip(BACKEND, ["gain", "gamma", "phi"]))
MAX_ORDER = 9  # beyond which powers of time are too alike to tell apart
_PAPER_ORDER = 3  # of φ
_LONG_TRACK = 2.0  # hours: pac trusts a gain and phase for no longer
_BEFORE_DIODE = 5 / 3600  # hours by which a step comes before a diode observation starts
SCAN = 0.1  # hours; diode observations nearer than this are one point on a polynomial


@dataclass(frozen=True)
class Changes:
    orders: dict[tuple[str, int], int]  # of each polynomial, by parameter and night
    steps: tuple[tuple[str, float], ...] = ()  # parameter and hours, besides those asked for
    chosen: bool = False  # by the data, so that the band shares these terms' coefficients

    def __or__(self, other: "Changes") -> "Changes":
        keys = {**self.orders, **other.orders}
        orders = {key: max(x.orders.get(key, 0) for x in (self, other)) for key in keys}
        return replace(self, orders=orders, steps=tuple(sorted({*self.steps, *other.steps})))

    def finding(self, epoch: float) -> Statement:
        """That these were chosen, in the words of --drift and --step."""
        several = any(night for _, night in self.orders)
        orders = [
            f"{SHORT_NAMES[parameter]}:{order}" + (f" on night {night + 1}" if several else "")
            for (parameter, night), order in sorted(self.orders.items())
        ]
        steps = [f"{SHORT_NAMES[name]}@{epoch + hours / 24:.4f}" for name, hours in self.steps]
        return state(
            Finding.DRIFT_CHOSEN,
            drift=", ".join(orders) or "no drift",
            steps=f"steps at {', '.join(steps)}" if steps else "no steps",
        )


def _all_times(run: Run) -> np.ndarray:
    return np.concatenate([run.tracked_times, run.diode_times])


def is_automatic(run: Run, options: Options) -> bool:
    """Whether the data are to choose. The paper's normalized data cannot."""
    times = _all_times(run)
    wanted = words(options.drift) in ([], ["auto"]) and options.flux != "invariant"
    return wanted and bool(np.isfinite(times).all()) and run.errors_known and len(times) > 1


def nights(run: Run) -> list[tuple[float, float]]:
    """Each night's window in hours from the epoch, which reaches half way to the next."""
    parts = split_at_gaps(_all_times(run))
    gaps = [(before[-1] + after[0]) / 2 for before, after in zip(parts, parts[1:])]
    return list(zip([-np.inf, *gaps], [*gaps, np.inf]))


def first_changes(run: Run, options: Options) -> Changes:
    """The changes asked for, or else a cubic in φ on each long night."""
    requested, orders = _orders(words(options.drift)), {}
    if not np.isfinite(_all_times(run)).all():
        if any((requested or {}).values()) or any((_steps(run, options.steps) or {}).values()):
            raise CalibrationError("drift and steps cannot be fitted: the input gives no times")
        return Changes({})
    for night, window in enumerate(nights(run)):
        times = _times_in(run, window)
        points = len(times if run.angles else split_at_gaps(times, SCAN))
        long = len(times) and np.ptp(times) > _LONG_TRACK
        default = {"differential_phase": min(_PAPER_ORDER, points - 1)} if long else {}
        for parameter, order in (default if requested is None else requested).items():
            orders[parameter, night] = order
    return Changes({key: order for key, order in orders.items() if order})


def variations_for(run: Run, options: Options, changes: Changes) -> tuple[Variation, ...]:
    return tuple(variation for variation, _ in _variations(run, options, changes))


def chosen_variations(run: Run, options: Options, changes: Changes) -> list[Variation]:
    """Those of the variations whose coefficients the band shares."""
    return [
        variation
        for variation, asked_for in _variations(run, options, changes)
        if changes.chosen and not asked_for
    ]


def _variations(run: Run, options: Options, changes: Changes) -> Iterator[tuple[Variation, bool]]:
    """Each variation, and whether it is a step that was asked for, or one between nights."""
    times = _all_times(run)
    if not np.isfinite(times).all():
        return
    windows, steps = nights(run), _steps(run, options.steps)
    for parameter in BACKEND:
        for night in range(len(windows)):
            order = changes.orders.get((parameter, night), 0)
            yield from ((term, False) for term in _polynomial(run, parameter, order, night))
        # Backends are set up afresh each night, so every one of the three may jump in between.
        asked = [] if steps is None else [*(start for start, _ in windows[1:]), *steps[parameter]]
        # With the source's flux free, only the diode measures the gain.
        by_diode = parameter == "gain" and options.flux != "constant"
        evidence = run.diode_times if by_diode else times
        stretches = _stretches((-np.inf, np.inf), asked, evidence)
        yield from ((term, True) for term in _offsets(parameter, "segment", stretches))
        found = [edge for name, edge in changes.steps if name == parameter]
        for k, stretch in enumerate(stretches, 1):
            prefix = f"segment{k}.part" if len(stretches) > 1 else "segment"
            parts = _stretches(stretch, found, evidence)
            yield from ((term, False) for term in _offsets(parameter, prefix, parts))


def _times_in(run: Run, window: tuple[float, float]) -> np.ndarray:
    times = run.tracked_times if run.angles else run.diode_times
    return times[(times >= window[0]) & (times < window[1])]


def _orders(requested: Sequence[str]) -> dict[str, int] | None:
    """The order of each parameter's polynomial, or None to leave them to the default."""
    if requested in ([], ["auto"]):
        return None
    orders = {}
    for word in requested if requested != ["none"] else []:
        match = re.fullmatch(r"(\w+):(\d+)", word.lower())
        if not match or match[1] not in _PARAMETERS or int(match[2]) > MAX_ORDER:
            raise CalibrationError(
                f"cannot read the drift {word!r}: give gain, gamma or phi with an order up to "
                f"{MAX_ORDER}, as in phi:3, or else auto or none"
            )
        orders[_PARAMETERS[match[1]]] = int(match[2])
    return orders


def _steps(run: Run, option: str | float | Sequence[str | float]) -> dict[str, list[float]] | None:
    """Each parameter's steps, in hours from the epoch. None means none even between nights."""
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
            times = _all_times(run)
            if hours[0] <= times.min() or hours[0] > times.max():
                first, last = run.epoch + np.array([times.min(), times.max()]) / 24
                raise CalibrationError(
                    f"the step {word} is outside the data, from MJD {first:.4f} to {last:.4f}"
                )
        for parameter in [_PARAMETERS[match[1]]] if match[1] else BACKEND:
            steps[parameter] += hours
    return steps


def _polynomial(run: Run, parameter: str, order: int, night: int) -> list[Variation]:
    """The terms of one night. Those of the epoch's night have no prefix to their names."""
    if order < 1:
        return []
    start, stop = window = nights(run)[night]
    times = _times_in(run, window)
    if not len(times):
        return []
    prefix, origin = "", 0.0
    if not start <= 0 < stop:
        prefix, origin = f"night{night + 1}.", (times.min() + times.max()) / 2
        order = min(order, len(times) - 1)
    return [
        Variation(f"{prefix}drift{power}.{parameter}", parameter, power, origin, start, stop)
        for power in range(1, order + 1)
    ]


def _stretches(
    window: tuple[float, float], edges: Sequence[float], evidence: np.ndarray
) -> list[tuple[float, float]]:
    """The window, cut at the edges. A stretch without any of the `evidence` joins its neighbour."""
    kept, evidence = [window[0]], evidence[(evidence >= window[0]) & (evidence < window[1])]
    for edge in sorted(edges):
        if np.any((evidence >= kept[-1]) & (evidence < edge)) and np.any(evidence >= edge):
            kept.append(edge)
    return list(zip(kept, [*kept[1:], window[1]]))


def _offsets(
    parameter: str, prefix: str, stretches: Sequence[tuple[float, float]]
) -> list[Variation]:
    """An offset for each stretch, but the one that is nearest the epoch."""
    nearest = min(stretches, key=lambda ends: (not ends[0] <= 0 < ends[1], np.abs(ends).min()))
    return [
        Variation(f"{prefix}{k}.{parameter}", parameter, 0, 0.0, *stretch)
        for k, stretch in enumerate(stretches, 1)
        if stretch != nearest
    ]
