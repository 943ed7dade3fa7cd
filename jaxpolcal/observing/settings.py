"""Builds, joins and cuts the `Setting` of some observations."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxpolcal.formats.receiver import Receiver
from jaxpolcal.model.measurements import Circumstances, Setting


def make_setting(
    at: Circumstances,
    angle: Float[np.ndarray, "channels n"],
    receptors: Float[np.ndarray, "... 4 4"],
) -> Setting:
    """A setting from coordinates that are (n,) or (channels, n), as `receptors` may be too."""
    shape = np.broadcast_shapes(receptors.shape, (1, angle.shape[1], 4, 4))
    return Setting(Circumstances(*map(np.atleast_2d, at)), angle, np.broadcast_to(receptors, shape))


def join_settings(settings: Sequence[Setting]) -> Setting:
    """The observations of each, one after another, for the same channels."""
    coordinates = zip(*(setting.coordinates for setting in settings))
    count = max(len(setting.receptors) for setting in settings)
    receptors = [np.broadcast_to(x.receptors, (count, *x.receptors.shape[1:])) for x in settings]
    return Setting(
        Circumstances(*(np.concatenate(parts, axis=1) for parts in coordinates)),
        np.concatenate([setting.angle for setting in settings], axis=1),
        np.concatenate(receptors, axis=1),
    )


def some_rows(setting: Setting, rows: np.ndarray | slice) -> Setting:
    at = Circumstances(*(values[:, rows] for values in setting.coordinates))
    return Setting(at, setting.angle[:, rows], setting.receptors[:, rows])


def projection(setting: Setting) -> Float[np.ndarray, "channels n 4 4"]:
    """The Mueller matrices from the source to the receptors of an ideal feed."""
    return setting.receptors @ Receiver().projection(setting.angle)
