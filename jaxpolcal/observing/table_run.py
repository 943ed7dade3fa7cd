"""Tables of Stokes parameters as a run."""

import logging
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from jaxpolcal.errors import CalibrationError
from jaxpolcal.formats.receiver import Receiver
from jaxpolcal.formats.table import StokesTable, require_few_channels
from jaxpolcal.model.measurements import Circumstances, Levels
from jaxpolcal.model.names import JONES_PARAMETERS
from jaxpolcal.observing.invariant import normalize
from jaxpolcal.observing.noise import diagonal_whitening
from jaxpolcal.observing.run import Run, Source, bare_header
from jaxpolcal.observing.settings import make_setting

log = logging.getLogger(__name__)

_MAX_SOURCES = 256  # a thousand parameters, whose curvature is inverted at every iteration
_MAX_CELLS = 2**26  # channels × rows of the fullest channel × parameters: a Jacobian of 2 GB


def table_run(tables: Mapping[Path, StokesTable], receiver: Receiver, invariant: bool) -> Run:
    """Each frequency is a channel. Tables that name no source each have one of their own."""
    first, *others = tables
    for path in others:
        if tables[path].contents != tables[first].contents:
            raise CalibrationError(
                f"{path}: has {tables[path].contents}, but {first} has {tables[first].contents}"
            )
    for table in tables.values():
        for remark in table.remarks:
            log.info(remark)
    fractional, errors_known = tables[first].fractional, tables[first].errors is not None
    labels = np.concatenate(
        [
            np.where(table.source == "", path.stem if others else "source", table.source)
            for path, table in tables.items()
        ]
    )
    angle, stokes, frequencies = (
        np.concatenate([getattr(table, field) for table in tables.values()])
        for field in ("parallactic_angle", "stokes", "frequency")
    )
    errors = np.concatenate(
        [np.ones_like(t.stokes) if t.errors is None else t.errors for t in tables.values()]
    )
    if invariant:
        if fractional or not errors_known:
            raise CalibrationError(f"{first}: the invariant interval needs I, Q, U, V with errors")
        stokes, errors = normalize(stokes, errors)
    if fractional:
        errors[:, 0] = np.inf

    require_few_channels(first, frequencies)
    frequency, channel = np.unique(frequencies, return_inverse=True)
    members = np.split(np.argsort(channel, kind="stable"), np.cumsum(np.bincount(channel))[:-1])
    names, longest = list(dict.fromkeys(labels.tolist())), max(map(len, members))
    parameters = JONES_PARAMETERS + 4 * len(names)
    if len(names) > _MAX_SOURCES or len(members) * longest * parameters > _MAX_CELLS:
        raise CalibrationError(
            f"{first}: {len(names)} sources in {len(members)} channels of up to {longest} rows are "
            "past the limits for a table; split it"
        )
    rows = np.stack([np.pad(member, (0, longest - len(member)), "edge") for member in members])
    present = np.arange(longest) < np.array([len(member) for member in members])[:, None]
    unknown = np.full(rows.shape, np.nan)
    coordinates = Circumstances(
        unknown, frequencies[rows], angle[rows], unknown, unknown, np.zeros(rows.shape), unknown
    )
    levels = Levels(
        make_setting(coordinates, angle[rows], receiver.projection()),
        stokes[rows][..., receiver.order],
        diagonal_whitening(errors[rows][..., receiver.order]) * present[..., None, None],
        (labels[rows][..., None] == names).astype(float),
        fit_flux=np.full(rows.shape, not fractional),
        own_gains=np.full(rows.shape, -1),
        fractional=fractional,
    )
    return Run(
        frequency=frequency,
        receiver=receiver,
        header=bare_header(frequency, receiver, names[0]),
        epoch=0.0,
        sources=tuple(Source(name, "tracked") for name in names),
        levels=levels,
        tracks=(),
        angles=tuple(angle[labels == name] for name in names),
        inputs=tuple(tables),
        errors_known=errors_known,
    )
