"""Says where a user's own term or model does what a built-in term could do too."""

from collections.abc import Iterator
from functools import cache

import jax
import numpy as np
from jaxtyping import Float

from jaxpolcal.fitting.attempt import Attempt
from jaxpolcal.fitting.changes.slopes import radians_per_unit, slopes
from jaxpolcal.fitting.posing import all_coordinates
from jaxpolcal.model.branches import as_branches
from jaxpolcal.model.chain import link_of
from jaxpolcal.model.host import on_the_host
from jaxpolcal.model.matrices import linearized
from jaxpolcal.model.measurements import Circumstances
from jaxpolcal.model.responses import RESPONSES
from jaxpolcal.model.term import is_constant, is_jitter
from jaxpolcal.model.terms import BY_NAME, FOLLOWS
from jaxpolcal.solution.kinds import Finding
from jaxpolcal.solution.statements import Statement, state

_IMITATED = 0.9  # of an effect's power, which built-in terms must be able to take
_SHARE = 0.1  # and of which one must take this much, to be named
_ROUNDING = 1e-12


def competing(attempt: Attempt) -> Iterator[Statement]:
    good = np.flatnonzero(attempt.channels.trusted)
    if not len(good):
        return
    channel = good[[len(good) // 2]]
    at = Circumstances(*(x[channel] for x in all_coordinates(attempt.data.problem)))
    for term in attempt.plan.chain.own:
        effect, changing = slopes(term, at)[0], not is_constant(term)
        if rivals := _rivals(attempt, term.where, effect, changing):
            yield _statement(f"the term {term.name}", term.where, rivals)
    if attempt.plan.response not in RESPONSES.values():
        yield from _of_response(attempt, channel, at)


def _of_response(attempt: Attempt, channel: np.ndarray, at: Circumstances) -> Iterator[Statement]:
    """A parameter's effect is taken as a term before the response, and as one after it."""
    response = attempt.plan.response
    found = linearized(response, attempt.fit.values[channel, : len(response.names)], at)
    matrices, jacobian = (np.nan_to_num(x[0], posinf=0, neginf=0) for x in found)
    inverse = np.linalg.pinv(matrices.reshape(-1, 4, 4))
    jacobian = jacobian.T.reshape(-1, len(inverse), 4, 4)
    free = np.count_nonzero(attempt.plan.directions, axis=0)
    for where, effects in {"backend": jacobian @ inverse, "feed": inverse @ jacobian}.items():
        each = {
            name: _rivals(attempt, where, effect, changing=False)
            for name, effect, moves in zip(response.names, effects, free)
            if moves
        }
        if names := as_branches(response.names, [name for name in each if each[name]]):
            rivals = list(dict.fromkeys(x for own in each.values() for x in own))
            yield _statement(f"the model's {', '.join(names)}", where, rivals)


def _rivals(
    attempt: Attempt, where: str, effect: Float[np.ndarray, "rows 4 4"], changing: bool
) -> list[str]:
    """The built-in terms in that place which could imitate how an effect changes with time."""
    rows = attempt.data.rows
    seen = rows.diode if where == "diode" or not rows.sky.any() else rows.sky
    whole = effect[seen].reshape(seen.sum(), -1)
    change = whole if changing else whole - whole.mean(0)
    if np.sum(change**2) < _SHARE * _SHARE * np.sum(whole**2) + _ROUNDING:
        return []
    shares: dict[str, float] = {}
    for name, (term, shape, *_) in attempt.model.space.items():
        if name not in BY_NAME or name in FOLLOWS or term.where != where or is_jitter(term):
            continue
        unit = _generator(name).ravel()
        along = change @ unit / np.linalg.norm(unit)
        if is_constant(term):
            pattern = (shape * radians_per_unit(attempt, name))[0, seen]
            pattern = pattern - pattern.mean()
            along = along @ pattern / (np.linalg.norm(pattern) or 1) * (not changing)
        if (share := np.sum(along**2) / np.sum(change**2)) > _SHARE:
            shares[name] = share
    by_link = {link_of(name): share for name, share in shares.items()}
    named = [x for x in shares if where == "sky" or link_of(x) == x]  # not each slope in frequency
    return named if sum(by_link.values()) > _IMITATED else []


@cache
def _generator(name: str) -> Float[np.ndarray, "4 4"]:
    with on_the_host():
        return np.asarray(jax.jit(jax.jacfwd(BY_NAME[name].function))(0.0))


def _statement(own: str, where: str, rivals: list[str]) -> Statement:
    switch = "--no-sky-rotation" if where == "sky" else "--drift none"
    return state(Finding.COMPETES, own=own, rivals=" and ".join(rivals), switch=switch)
