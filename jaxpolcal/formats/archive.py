"""Fold-mode PSRFITS archives. Opening reads the headers; profiles are read on request."""

import copy
from collections.abc import Callable
from functools import cached_property
from pathlib import Path

import numpy as np
from jaxtyping import Float, Real

from jaxpolcal.errors import WrongKind
from jaxpolcal.formats.fits import FitsFile
from jaxpolcal.formats.overrides import Overrides
from jaxpolcal.formats.predictors import Prediction, read_predictor
from jaxpolcal.formats.scan import Scan, is_search
from jaxpolcal.formats.versions import starts_at_phase_zero

_BY_ROW = "_clock", "_columns", "epochs", "spin", "frequencies", "usable", "scales", "offsets"


class Archive(Scan):
    """An observation of n sub-integrations."""

    def __init__(self, file: FitsFile, overrides: Overrides | None):
        if is_search(file):
            raise WrongKind(f"{file.path}: holds search-mode samples, where folded ones are needed")
        super().__init__(file, overrides)
        self.bins = self._size("NBIN")
        self._check_data()

    def _check_data(self) -> None:
        self.table.offset("DATA")
        data = self.table.dtype["DATA"]
        if data.base.str not in (">i2", ">f4", ">f8"):
            raise self.table.error("DATA holds neither 16-bit integers nor floats")
        if self.table.number("NAUX"):
            raise self.table.error(
                "auxiliary products, such as fourth moments (NAUX), are not supported"
            )
        shape = self.bins, self.channels, self.polarizations
        if data.shape[0] != self.bins * self.channels * self.polarizations:
            raise self.table.error(
                f"DATA holds {data.shape[0]} values a row, but NBIN, NCHAN, NPOL = {shape}"
            )

    def part(self, rows: slice) -> "Archive":
        """The archive of only those sub-integrations, in the channels of the whole."""
        part = copy.copy(self)
        for name in _BY_ROW:
            vars(part).pop(name, None)
        part.table, part.frequency = self.table.part(rows), self.frequency
        part.centre_frequency, part._predict = self.centre_frequency, self._predict
        return part

    @cached_property
    def _predict(self) -> Callable[[np.ndarray], Prediction] | None:
        return read_predictor(self.file, self._clock[0], self.centre_frequency)

    @cached_property
    def epochs(self) -> tuple[int, Float[np.ndarray, " n"]]:
        """An MJD, and the seconds from it to the leading edge of each sub-integration's bin 0."""
        day, _, seconds = self._clock
        if self._predict:
            turns = (self._predict(seconds).phase - self.spin.phase) % 1
            seconds = seconds - np.nan_to_num(turns) * self.spin.period
            if np.isnan(turns).any() and self.table.word("EPOCHS").upper() != "VALID":
                raise self.table.error("its predictor does not cover it, so its epochs are unknown")
        return day, seconds

    @cached_property
    def spin(self) -> Prediction:
        """The pulse phase of bin 0, and the period, of each sub-integration. NaN where unknown."""
        (_, start, seconds), predict = self._clock, self._predict
        unknown = np.full(len(seconds), np.nan)
        if predict is None:
            stated = self.set_cards["SUBINT"].get("PERIOD")
            period = np.full(len(seconds), stated) if stated else self.optional("PERIOD")
            period = unknown if period is None else np.where(period > 0, period, np.nan)
            return Prediction(unknown, period)
        phase, period = predict(seconds)
        convention = self.table.word("EPOCHS").upper()
        if convention == "MIDTIME" or starts_at_phase_zero(self.primary):
            phase = np.zeros(len(seconds))
        elif convention != "VALID":
            phase = np.repeat(predict(np.array([start])).phase, len(seconds))
        return Prediction(phase, period)

    def _every_row(self, column: str, neutral: float) -> np.ndarray:
        if self.table.dtype["DATA"].base.kind != "f":
            self.table.offset(column)  # which integers cannot do without
        return self.scaling(column, neutral)

    @cached_property
    def scales(self) -> Float[np.ndarray, "n polarizations channels"]:
        return self._every_row("DAT_SCL", 1.0)

    @cached_property
    def offsets(self) -> Float[np.ndarray, "n polarizations channels"]:
        return self._every_row("DAT_OFFS", 0.0)

    def samples(
        self, rows: slice = slice(None), channels: slice = slice(None)
    ) -> Real[np.ndarray, "rows polarizations channels bins"]:
        """The samples as stored, before scales and offsets."""
        indices, (first, last, _) = range(self.table.rows)[rows], channels.indices(self.channels)
        dtype = self.table.dtype["DATA"].base
        samples = np.empty((len(indices), self.polarizations, last - first, self.bins), dtype)
        start, width = self.table.data_start + self.table.offset("DATA"), self.table.dtype.itemsize
        profile = self.bins * dtype.itemsize
        self.file.fill(
            [
                (start + row * width + (k * self.channels + first) * profile, block[k])
                for row, block in zip(indices, samples)
                for k in range(self.polarizations)
            ]
        )
        return samples

    def row_blocks(self, values: int) -> list[slice]:
        """Slices that cover the sub-integrations, each of about that many values."""
        step = max(values // self.table.dtype["DATA"].shape[0], 1)
        return [slice(k, k + step) for k in range(0, self.table.rows, step)]


def open_archive(path: Path, overrides: Overrides | None = None) -> Archive:
    return Archive(FitsFile(path), overrides)
