"""The sky's rotation: a part in λ² and a flat part, each kept as far as the data show it.

Each part is a Gaussian process in time, and an offset for each night. The marginal likelihood
chooses whether it is there, and how large and how rough it is. Its mean is the source's to take.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxpolcal.fitting.courses import Courses, Process, Sky, Term
from jaxpolcal.fitting.rows import Rows
from jaxpolcal.solver.problem import Effect
from jaxpolcal.solver.quadratic import Quadratic

ROTATIONS = (Effect.FLAT_ROTATION, Effect.FARADAY_ROTATION)
_TIMESCALES = 1.0, 8.0  # hours: a travelling disturbance, and the ionosphere's daily change
_VARIANCES = np.geomspace(1e-12, 1e2, 100)  # radians², from below any noise to several turns
_FLAT_SURCHARGE = 1.5  # on the price: where a narrow band cannot tell, the ionosphere is likelier
_BROAD = 1.0  # radians: a prior that leaves the rotation as good as free
_NEGLIGIBLE = 1e-10  # of a process's largest variance


def free_rotation(courses: Courses) -> list[Term]:
    return [Term(effect, courses.matrices[effect], _BROAD**-2) for effect in ROTATIONS]


def candidates(rows: Rows, courses: Courses) -> list[Process]:
    effects = [effect for effect in ROTATIONS if rows.seen[effect].any()]
    if not effects:
        return []
    matrix = courses.matrices[effects[0]][rows.sky]
    processes = []
    for nightly, covariance in _covariances(rows.times[rows.sky], rows.night[rows.sky]):
        covariance -= covariance.mean(0)
        covariance -= covariance.mean(1)[:, None]
        power, axes = np.linalg.eigh(matrix.T @ covariance @ matrix)
        kept = power > _NEGLIGIBLE * max(power.max(), 1)
        root = courses.matrices[effects[0]] @ (axes[:, kept] * np.sqrt(power[kept]))
        processes += [Process(effect, nightly, root) for effect in effects if kept.any()]
    return processes


def _covariances(times: np.ndarray, night: np.ndarray) -> Iterator[tuple[bool, np.ndarray]]:
    together, apart = night[:, None] == night, np.abs(times[:, None] - times)
    yield True, 1.0 * together
    yield False, np.eye(len(times))
    yield False, together * np.exp(-apart / max(_TIMESCALES))  # a random walk
    for timescale in _TIMESCALES:  # Matérn's, which has a slope everywhere
        yield False, together * (1 + apart / timescale) * np.exp(-apart / timescale)


def select(
    processes: Sequence[Process],
    courses: Courses,
    evidence: Quadratic,
    drift: Sequence[Term],
    scatter: float,
    price: float,
) -> Sky:
    """Adds the process that gains the most for as long as one pays, and then lets each be chosen
    again beside the others. `scatter` is by how much the evidence is noisier than it says."""

    def best(kept: Sequence[Process]) -> tuple[float, Process | None]:
        sky, scored = Sky(tuple(kept)), []
        for effect in sorted({process.effect for process in processes}):
            own = courses.given(evidence, [*drift, *sky.terms], effect)
            cost = price * (_FLAT_SURCHARGE if effect is Effect.FLAT_ROTATION else 1)
            for process in processes:
                if process.effect is effect and (effect, process.nightly) not in sky.parts:
                    gain, size = _fit_size(
                        own.on(courses.matrices[effect].T @ process.root), scatter
                    )
                    scored.append((gain - cost, process._replace(root=size * process.root)))
        return max([(0.0, None), *scored], key=lambda item: item[0])

    kept: list[Process] = []
    score = 0.0
    while (found := best(kept))[1] is not None:
        score -= found[0]
        kept.append(found[1])
    if len(kept) > 1:  # the first had to stand in for the others
        for _ in range(len(kept)):
            _, again = best(kept := kept[1:])
            kept += [again] if again else []
    return Sky(tuple(kept), score)


def _fit_size(evidence: Quadratic, scatter: float) -> tuple[float, float]:
    """Twice the logarithm of the best marginal likelihood, in χ², and the size that gives it."""
    information, axes = np.linalg.eigh(evidence.curvature / scatter)
    pull = (evidence.descent / scatter @ axes) ** 2
    shrinkage = 1 + _VARIANCES[:, None] * np.maximum(information, 0)
    gains = np.sum(_VARIANCES[:, None] * pull / shrinkage - np.log(shrinkage), axis=1)
    return scatter * float(gains.max()), float(np.sqrt(_VARIANCES[gains.argmax()] / scatter))
