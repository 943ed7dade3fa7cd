"""How a search-mode output holds its samples, so that whatever reads its input reads it too."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxpolcal.formats.search import Search

Levels = tuple[int, int]  # the lowest, and the number of steps

# Some are spare at each end, against rounding.
_UNSIGNED, _SIGNED = (1, 253), (-127, 253)
# These stay below the sign bit, and so read the same whether or not it is taken for one.
_EITHER = {8: (1, 125), 16: (64, 32_640), 32: (2**16, 2**24)}


class Storage(NamedTuple):
    kind: np.dtype  # of a sample
    lowest: Int[np.ndarray, "4 1"]
    steps: Int[np.ndarray, "4 1"]
    is_steady: bool = False  # whether the samples must be right without their scales

    @property
    def shift(self) -> Int[np.ndarray, "4 1"]:
        """That which makes every level positive."""
        return np.minimum(self.lowest, 0)


def storage_for(search: Search) -> Storage:
    """Samples narrower than 8 bits become 8 bits."""

    def storage(kind: np.dtype | str, powers: Levels, cross: Levels) -> Storage:
        lowest, steps = np.array([cross if x else powers for x in search.cross]).T[..., None]
        return Storage(np.dtype(kind), lowest, steps)

    if search.bits > 8:
        kind = search.stored if search.stored.itemsize > 1 else f"{search.byte_order}i2"
        return storage(kind, _EITHER[search.bits], _EITHER[search.bits])
    if search.bits == 8 and search.signed.all():
        return storage("i1", _SIGNED, _SIGNED)
    only_cross, known = np.array_equal(search.signed, search.cross), search.is_of_a_signing_backend
    if only_cross and known and search.bits == 8 and not search.has_offsets:
        return storage("u1", _UNSIGNED, _SIGNED)._replace(is_steady=True)
    return storage("u1", _UNSIGNED, _EITHER[8] if only_cross or known else _UNSIGNED)
