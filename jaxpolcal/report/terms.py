"""The figure of a solution's terms."""

import numpy as np
from matplotlib.figure import FigureBase

from jaxpolcal.report.figures import COLOURS, plain, stack
from jaxpolcal.report.time_axis import HOURS, by_night
from jaxpolcal.solution.solution import Solution

_MOST_PANELS = 6
_UNITS = {"ionosphere": " (rad m$^{-2}$)", "delay": " (ns)"}


def terms_figure(figure: FigureBase, solution: Solution) -> None:
    """The user's terms, and below them the built-in ones that the data showed most clearly."""

    def clarity(name: str) -> float:
        term = solution.terms[name]
        return np.inf if term.own else np.abs(term.values).max() / (term.errors.max() or np.inf)

    names = sorted(shown_terms(solution), key=clarity, reverse=True)
    names = names[: max(_MOST_PANELS, np.isinf(list(map(clarity, names))).sum())]
    night = np.array([solution.spans[0][0], solution.spans[-1][1]] if solution.spans else [-1, 1])
    axes = stack(figure, len(names), HOURS)
    for axis, name in zip(axes, names):
        term = solution.terms[name]
        colour, hours = (
            COLOURS["Q" if term.own else "V"],
            term.time if len(term.time) > 1 else night,
        )
        values, errors = (np.broadcast_to(x, hours.shape) for x in (term.values, term.errors))
        axis.fill_between(hours, values - errors, values + errors, color=colour, alpha=0.25, lw=0)
        axis.plot(hours, values, color=colour)
        axis.set_ylabel(plain(name).replace("_", "\n", 1) + _UNITS.get(name, ""))
        if len(term.time) == 1:
            axis.margins(y=1)
    axes[0].set_title("The terms' amplitudes, ±1σ")
    by_night(axes, solution)


def shown_terms(solution: Solution) -> list[str]:
    """The user's, and the built-in ones that are not just what the geometry predicts."""
    found = (name for name, term in solution.terms.items() if term.own or term.values.any())
    return [name for name in found if not name.startswith("turning_")]
