"""Chooses the polynomials and steps in G, γ and φ that are worth their price in χ²."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpolcal.fitting.courses import Courses, Term, hats
from jaxpolcal.fitting.drift import SCAN, Changes, chosen_variations, nights, polynomial
from jaxpolcal.fitting.plan import Plan
from jaxpolcal.fitting.rows import Rows
from jaxpolcal.model.names import BACKEND
from jaxpolcal.observing.run import split_at_gaps
from jaxpolcal.solution.drift import Variation
from jaxpolcal.solver.problem import Effect
from jaxpolcal.solver.quadratic import Quadratic, invert

# φ comes first, since it places a step best, and G last, since only the diode sees it.
_ORDER = (Effect.DIFFERENTIAL_PHASE, Effect.DIFFERENTIAL_GAIN, Effect.GAIN)
_HIGHEST_ORDER = 3, 7, 7  # of G, γ and φ; beyond that, powers of time are too alike to tell apart
_MOST_STEPS = 24  # in each parameter: a reset every twenty minutes of a night
_SWEEPS = 3  # over the parameters; each depends little on the others
_AT_DIODE = 0.5  # of the price of a step's epoch is left if a diode scan starts there
_DISTINCT = 1e-7  # of a step's information must be left by the other terms
_TIED = 1e-10  # the relative difference between gains that are equal but for rounding
# A real step keeps its size beside a curve with a knot every few observations, within a few σ or a
# fraction of itself. One that only imitates a smooth change does not.
_KNOT_SPACING, _AGREEMENT, _SHRINKAGE = 4, 4, 1 / 3


class Menu(NamedTuple):
    """The evidence on one parameter, in the terms that it could have: powers, then steps."""

    evidence: Quadratic
    powers: list[list[int]]  # for each night, where its polynomial's terms are
    edges: Float[np.ndarray, " steps"]  # hours
    price: float  # of a power
    step_prices: Float[np.ndarray, " steps"]
    places: np.ndarray  # steps that share a place have no observation of the source between them
    most: float  # the χ² that any course at all could gain

    @property
    def first_step(self) -> int:
        return sum(map(len, self.powers))


class Selection(NamedTuple):
    score: float  # its price less the χ² that it gains
    orders: tuple[int, ...]
    steps: list[int]


def drift_terms(variations: Sequence[Variation], rows: Rows) -> list[Term]:
    """A term for each variation."""
    effects = (Effect(BACKEND.index(variation.parameter)) for variation in variations)
    return [
        Term(effect, (variation.basis(rows.times)[:, effect] * rows.drifting)[:, None])
        for variation, effect in zip(variations, effects)
    ]


def price_of(changes: Changes, plan: Plan, prices: np.ndarray) -> float:
    """Each term pays its parameter's price, and each step's epoch is paid for once."""
    price = dict(zip(BACKEND, prices))
    total = sum(price[name] * order for (name, _), order in changes.orders.items())
    for edge in {edge for _, edge in changes.steps}:
        stepping = [price[name] for name, at in changes.steps if at == edge]
        total += sum(stepping) + max(stepping) * _epoch_share(plan, np.array([edge]))[0]
    return float(total)


def select(
    plan: Plan,
    rows: Rows,
    courses: Courses,
    evidence: Quadratic,
    sky: Sequence[Term],
    prices: np.ndarray,
) -> Changes:
    """The best drift, beside those terms of the sky's rotation. A parameter whose terms have become
    each channel's own is left as it is."""
    changes = plan.changes.only(plan.changes.own)
    effects = [x for x in _ORDER if BACKEND[x] not in changes.own and len(courses.places(x))]
    against: dict[Effect, Changes] = {}  # what the other parameters had at each one's last turn
    for effect in effects * _SWEEPS:
        others = changes.only(set(BACKEND) - {BACKEND[effect]})
        if against.get(effect) == others:
            continue
        against[effect] = others
        terms = drift_terms(chosen_variations(plan.run, plan.options, others), rows)
        own = courses.given(evidence, [*sky, *terms], effect)
        menu = _menu(plan, rows, effect, courses.matrices[effect], own, others, prices[effect])
        best = _search(menu)
        if best.steps:
            sharp = _sharp(menu, best, own, courses.matrices[effect], rows, effect)
            if len(sharp) < len(best.steps):
                allowed = np.isin(np.arange(len(menu.edges)), sharp)
                best = _search(
                    menu._replace(step_prices=np.where(allowed, menu.step_prices, np.inf))
                )
        name = BACKEND[effect]
        orders = {(name, night): order for night, order in enumerate(best.orders) if order}
        steps = [(name, float(menu.edges[k])) for k in best.steps]
        changes = replace(
            others, orders=others.orders | orders, steps=tuple(sorted([*others.steps, *steps]))
        )
    return changes


def _epoch_share(plan: Plan, edges: np.ndarray) -> np.ndarray:
    return np.where(_at_diode(plan, edges), _AT_DIODE, 1)


def resets(plan: Plan, parameter: str) -> list[float]:
    """A parameter that steps before several diode scans is taken to be reset just there."""
    edges = np.array([edge for name, edge in plan.changes.steps if name == parameter])
    edges = edges[_at_diode(plan, edges)]
    return list(edges) if len(edges) > 1 else []


def _at_diode(plan: Plan, edges: np.ndarray) -> np.ndarray:
    """Whether a scan of the diode is the first observation after each of those times."""
    starts = np.array([scan[0] for scan in split_at_gaps(plan.run.diode_times, SCAN) if len(scan)])
    times = np.unique(np.concatenate([plan.run.tracked_times, plan.run.diode_times]))
    following = times[np.searchsorted(times, edges).clip(max=len(times) - 1)]
    return np.isin(following, starts)


def _menu(
    plan: Plan,
    rows: Rows,
    effect: Effect,
    matrix: np.ndarray,
    evidence: Quadratic,
    others: Changes,
    price: float,
) -> Menu:
    variations: list[Variation] = []
    seen, powers = rows.seen[effect], []
    for night, window in enumerate(nights(plan.run)):
        times = rows.times[seen & (rows.times >= window[0]) & (rows.times < window[1])]
        points = len(times) if rows.sky[seen].any() else len(split_at_gaps(times, SCAN))
        terms = polynomial(
            plan.run, BACKEND[effect], min(_HIGHEST_ORDER[effect], points - 1), night
        )
        powers.append([len(variations) + k for k in range(len(terms))])
        variations += terms

    moments = np.unique(rows.times[rows.drifting])
    edges = (moments[1:] + moments[:-1]) / 2
    # A step needs observations on each side, of the source where it has a say.
    witnesses = rows.times[seen & rows.sky]
    if not len(witnesses):
        witnesses = np.array([scan[0] for scan in split_at_gaps(rows.times[seen], SCAN)])
        within_scan = np.isin(moments[1:], rows.times[seen]) & ~np.isin(moments[1:], witnesses)
        edges = edges[~within_scan]
    places = np.searchsorted(np.sort(witnesses), edges)
    after = (rows.times[:, None] >= edges) & seen[:, None]
    steps = matrix.T @ after
    whole = np.sum(steps**2, axis=0) > (1 - _DISTINCT) * after.sum(0)
    possible = (places > 0) & (places < len(witnesses)) & whole
    edges, places, steps = edges[possible], places[possible], steps[:, possible]
    paid = np.isin(edges, [edge for _, edge in others.steps])
    columns = [matrix.T @ term.columns for term in drift_terms(variations, rows)]
    return Menu(
        evidence=evidence.on(np.hstack([*columns, steps])),
        powers=powers,
        edges=edges,
        price=price,
        step_prices=price * (1 + ~paid * _epoch_share(plan, edges)),
        places=places,
        most=float(evidence.best @ evidence.descent),
    )


def _search(menu: Menu) -> Selection:
    """Tries every order on each night in turn, each with the steps that suit it."""
    best = _with_steps(menu, tuple(map(len, menu.powers)), np.inf)
    for night, powers in enumerate(menu.powers):
        # Orders without steps are quick, and set a bar that stops long chains of steps early.
        for bar in (-np.inf, None):
            for order in range(len(powers) + 1):
                orders = (*best.orders[:night], order, *best.orders[night + 1 :])
                other = _with_steps(menu, orders, best.score if bar is None else bar)
                best = other if other.score < best.score else best
    return best


def _trial(
    menu: Menu, orders: tuple[int, ...], steps: list[int]
) -> tuple[float, Float[np.ndarray, " steps"]]:
    """The score of some terms, and what each further step would take off it."""
    first, (descent, curvature) = menu.first_step, menu.evidence
    index = [k for powers, order in zip(menu.powers, orders) for k in powers[:order]]
    index += [first + k for k in steps]
    rows = curvature[index]
    inverse = invert(rows[:, index])
    best, whole = inverse @ descent[index], np.diagonal(curvature)[first:]
    score = menu.price * sum(orders) + menu.step_prices[steps].sum() - best @ descent[index]
    information = whole - np.sum(rows[:, first:] * (inverse @ rows[:, first:]), axis=0)
    distinct = information > _DISTINCT * whole
    for step in steps:
        distinct &= menu.places != menu.places[step]
    pull = descent[first:] - best @ rows[:, first:]
    return score, np.where(
        distinct, pull**2 / np.where(distinct, information, 1) - menu.step_prices, -np.inf
    )


def _best_step(gains: np.ndarray) -> int:
    """Only the diode sees a step in gain, so many epochs tie: the middle one is taken."""
    ties = np.flatnonzero(gains >= (1 - _TIED) * gains.max())
    return int(ties[len(ties) // 2])


def _with_steps(menu: Menu, orders: tuple[int, ...], bar: float) -> Selection:
    """Adds the best step for as long as that pays, and could still get under the bar. Its nearest
    neighbours may have stood in for it, so they are then placed again, as all are at the end."""
    steps: list[int] = []
    score, gains = _trial(menu, orders, steps)
    while gains.max(initial=0) > 0 and len(steps) < _MOST_STEPS:
        if menu.price * (sum(orders) + 1) + menu.step_prices[steps].sum() - menu.most > bar:
            break
        new, before = _best_step(gains), score
        neighbours = sorted(steps, key=lambda step: abs(step - new))[:2]
        steps = _placed_again(menu, orders, [*steps, new], neighbours)
        score, gains = _trial(menu, orders, steps)
        if not score < before:
            break
    if len(steps) > 2:
        steps = _placed_again(menu, orders, steps, steps)
        score, _ = _trial(menu, orders, steps)
    return Selection(score, orders, steps)


def _placed_again(
    menu: Menu, orders: tuple[int, ...], steps: list[int], doubtful: list[int]
) -> list[int]:
    """The steps, with each doubtful one moved to where it gains the most, or else dropped."""
    for step in doubtful:
        steps = [other for other in steps if other != step]
        _, gains = _trial(menu, orders, steps)
        if gains.max() > 0:
            steps.append(_best_step(gains))
    return steps


def _sharp(
    menu: Menu, best: Selection, evidence: Quadratic, matrix: np.ndarray, rows: Rows, effect: Effect
) -> list[int]:
    """Those of the steps that are no imitation of a smooth change."""
    seen, count = rows.seen[effect], len(best.steps)
    if not rows.sky[seen].any():  # the diode's few scans cannot tell
        return best.steps
    index = [k for powers, order in zip(menu.powers, best.orders) for k in powers[:order]]
    sizes = menu.evidence.part(np.array([*(menu.first_step + k for k in best.steps), *index])).best[
        :count
    ]
    curve = np.zeros((len(seen), max(np.sum(seen & rows.sky) // _KNOT_SPACING, 2)))
    curve[seen] = hats(rows.times[seen], curve.shape[1])
    steps = (rows.times[:, None] >= menu.edges[best.steps]) & seen[:, None]
    flexible = evidence.on(matrix.T @ np.hstack([steps, curve]))
    errors = np.sqrt(np.abs(np.diagonal(invert(flexible.curvature))[:count]))
    allowed = np.maximum(_AGREEMENT * errors, _SHRINKAGE * np.abs(sizes))
    return [
        k
        for k, change, most in zip(best.steps, flexible.best[:count] - sizes, allowed)
        if abs(change) <= most
    ]
