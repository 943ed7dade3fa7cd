"""The feed and the diode, which outlast a night's gains, and their freedom along V.

A track fixes neither a boost along V nor a rotation about it (Appendix B). So two solutions of one
receiver can be compared only once both have been moved into the same frame.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Complex, Float

from jaxpolcal.arrays import differentiated, where_leading, wrap_phase
from jaxpolcal.formats.feedpar import Coupling
from jaxpolcal.formats.receiver import Receiver
from jaxpolcal.model import decompositions
from jaxpolcal.model.algebra import PAULI, mueller
from jaxpolcal.model.names import DIODE_POLARIZATION
from jaxpolcal.model.parameterizations import Phenomenological, phenomenological
from jaxpolcal.observing.channels import pair_channels
from jaxpolcal.solution.convert import convert
from jaxpolcal.solution.record import columns_of
from jaxpolcal.solution.regrid import diode_before_basis, width_of
from jaxpolcal.solution.response_error import has_covariance, unmodelled
from jaxpolcal.solution.solution import Solution

NAMES = (*Phenomenological._fields, *DIODE_POLARIZATION)
Values: TypeAlias = Float[np.ndarray, "*n 10"]  # in that order

_PHASE, _E0, _THETA0, _E1 = range(2, 6)
_NEWTON_ITERATIONS = 4  # from a tenth of a radian to rounding error
_SIGNIFICANT, _NEGLIGIBLE = 4, 0.005  # σ; and a change in the Mueller matrix


class FrontEnd(NamedTuple):
    receiver: Receiver
    after_feed: bool = False  # the diode bypasses the feed

    @classmethod
    def of(cls, solution: Solution) -> "FrontEnd":
        return cls(solution.receiver, solution.coupling == Coupling.AFTER_FEED)

    @property
    def ideal(self) -> Values:
        phase = np.radians(self.receiver.diode_phase)
        diode = self._basis.T @ [1, 0, np.cos(phase), np.sin(phase)]
        return np.r_[Phenomenological(), diode[1:]]

    @property
    def _basis(self) -> Float[np.ndarray, "4 4"]:
        return self.receiver.projection(basis=not self.after_feed)

    def sky_path(self, values: Values) -> Float[np.ndarray, "*n 4 4"]:
        """From I, Q, U and V at the feed to the Stokes parameters in receptor order."""
        return mueller(_jones(values)) @ self.receiver.projection()

    def _diode_path(self, values: Values) -> Float[np.ndarray, "*n 4 4"]:
        amplifiers = decompositions.amplifiers(values[..., :3])
        return mueller(amplifiers if self.after_feed else _jones(values)) @ self._basis

    def recorded_diode(self, values: Values) -> Float[np.ndarray, "*n 4"]:
        stokes = np.insert(values[..., -3:], 0, 1, axis=-1)
        return np.einsum("...ij,...j->...i", self._diode_path(values), stokes)

    def power_in_receptors(self, values: Values) -> Float[np.ndarray, "*n"]:
        """The diode's, over its flux, when both have a gain of 1 for an unpolarized source. It is
        not 1 unless they are orthogonal."""
        unit = values.copy()
        unit[..., :3] = self.ideal[:3]
        return self.recorded_diode(unit)[..., 0]

    def moved(self, values: Values, boost: np.ndarray, angle: np.ndarray | float = 0.0) -> Values:
        """Those that fit the same data, with every source boosted along V by −2 × `boost`."""
        exponent = (boost + 1j * angle)[..., None, None]
        axis = self.receiver.hand * PAULI[1 if self.receiver.circular else 3]
        jones = _jones(values) @ (np.cosh(exponent) * PAULI[0] + np.sinh(exponent) * axis)
        moved = values.copy()
        moved[..., :7] = decompositions.phenomenological(jones.reshape(-1, 2, 2)).reshape(
            *values.shape[:-1], 7
        )
        moved[..., _PHASE] = values[..., _PHASE] + wrap_phase((moved - values)[..., _PHASE])
        diode = np.linalg.solve(self._diode_path(moved), self.recorded_diode(values)[..., None])
        moved[..., 0] *= np.sqrt(diode[..., 0, 0])  # the diode stays the unit of flux
        moved[..., -3:] = diode[..., 1:, 0] / diode[..., :1, 0]
        return moved

    def to_common_frame(self, values: Values) -> Float[np.ndarray, "*n 2"]:
        """The boost and the angle that give ε0 = ε1 and θ0 = 0. For circular feeds, they give the
        diode no V and its nominal position angle."""
        q, u, _ = self.ideal[-3:]

        def conditions(move: np.ndarray) -> np.ndarray:
            start = np.broadcast_to(values, (*move.shape[:-1], len(NAMES)))
            x = np.moveaxis(self.moved(start, move[..., 0], move[..., 1]), -1, 0)
            if not self.receiver.circular:
                return np.stack([x[_E0] - x[_E1], x[_THETA0]], axis=-1)
            return np.stack([x[-1], np.arctan2(q * x[-2] - u * x[-3], q * x[-3] + u * x[-2])], -1)

        move = np.zeros((*values.shape[:-1], 2))
        for _ in range(_NEWTON_ITERATIONS):
            missed, slopes = differentiated(conditions, move)
            move -= np.linalg.solve(slopes, missed[..., None])[..., 0]
        return move

    def in_common_frame(self, values: Values) -> Values:
        return self.moved(values, *np.moveaxis(self.to_common_frame(values), -1, 0))

    @property
    def free(self) -> list[str]:
        """The parameters of the feed and the diode that the common frame leaves to be measured."""
        if not self.receiver.circular:
            return ["ellipticity_0", "orientation_1", *DIODE_POLARIZATION]
        return [*NAMES[3:7], DIODE_POLARIZATION[np.abs(self.ideal[-3:]).argmax()]]

    def from_free(self, free: dict[str, np.ndarray]) -> Values:
        """The values in the common frame, at unit gain. Those that are not given are ideal."""
        columns = dict(zip(NAMES, self.ideal)) | free
        if not self.receiver.circular:
            columns["ellipticity_1"] = columns["ellipticity_0"]
        else:
            degree = columns[self.free[-1]] / self.ideal[NAMES.index(self.free[-1])]
            columns |= {name: degree * x for name, x in zip(DIODE_POLARIZATION, self.ideal[-3:])}
        return np.stack(np.broadcast_arrays(*columns.values()), axis=-1)


def _jones(values: Values) -> Complex[np.ndarray, "*n 2 2"]:
    return phenomenological(Phenomenological(*np.moveaxis(values[..., :7], -1, 0)))


def has_diode(solution: Solution) -> bool:
    return DIODE_POLARIZATION[0] in solution.names


def values_of(solution: Solution) -> Values:
    """Of a solution in eq. 18. They are ideal in a flagged channel, or for a missing diode."""
    ideal = FrontEnd.of(solution).ideal
    values = np.tile(ideal, (len(solution.frequency), 1))
    values[:, :7] = solution.values[:, columns_of(solution, NAMES[:7])]
    if has_diode(solution):
        values[:, -3:] = diode_before_basis(solution)
    return np.where(solution.valid[:, None] & np.isfinite(values), values, ideal)


def transformed(solution: Solution, function: Callable[[Values], Values]) -> Solution:
    """After a move along V, which `function` makes. The covariance and the profiles follow."""
    before, front_end = values_of(solution), FrontEnd.of(solution)
    after, slopes = differentiated(function, before)
    own = columns_of(solution, [name for name in NAMES if name in solution.names])
    values = solution.values.copy()
    values[:, own] = where_leading(solution.valid, after[:, : len(own)], np.nan)
    change = np.tile(np.eye(len(solution.names)), (len(values), 1, 1))
    change[np.ix_(range(len(values)), own, own)] = slopes[:, : len(own), : len(own)]
    sky = np.linalg.solve(front_end.sky_path(after), front_end.sky_path(before))
    common = solution.common_covariance
    return replace(
        solution,
        values=values,
        covariance=change @ solution.covariance @ change.mT,
        common_covariance=None if common is None else change @ common @ change.mT,
        profiles={name: (sky @ x).astype(x.dtype) for name, x in solution.profiles.items()},
        propagated=None,
    )


def in_common_frame(solution: Solution) -> Solution:
    """A circular feed without a diode has only its template's frame, and stays in that."""
    solution = convert(solution, "phenomenological")
    if solution.receiver.circular and not has_diode(solution):
        return solution
    return transformed(solution, FrontEnd.of(solution).in_common_frame)


def mueller_factor(name: str) -> int:
    """By how much more than that parameter the Mueller matrix moves."""
    return 1 if name in DIODE_POLARIZATION else 2


def disagreement(first: Solution, second: Solution) -> float:
    """By how much their feeds or diodes differ in a typical channel, as a change in the Mueller
    matrix. It is 0 unless that matters, and is clear of their errors. Assumptions do not count."""
    if not (has_covariance(first) and has_covariance(second)):
        return 0.0
    first, second = in_common_frame(first), in_common_frame(second)
    pairing = pair_channels(
        second.frequency, width_of(second), second.valid, first.frequency, width_of(first)
    )
    both, sizes = first.valid & pairing.weight.any(1), [0.0]
    for name in FrontEnd.of(first).free:
        if both.any() and name in first.names and name in second.names:
            change = first.parameters[name] - pairing(second.parameters[name])
            error = np.hypot(first.errors[name], pairing(second.errors[name]))
            size, noise = (
                mueller_factor(name) * np.median(np.abs(x[both])) for x in (change, error)
            )
            noise = np.linalg.norm([noise, unmodelled(first), unmodelled(second)])
            sizes.append(float(size) * (size > max(_SIGNIFICANT * noise, _NEGLIGIBLE)))
    return max(sizes)
