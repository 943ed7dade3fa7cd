"""Writes fold-mode PSRFITS: new archives, and copies with their polarizations transformed."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from jaxpolcal.formats.archive import Archive
from jaxpolcal.formats.copies import copying, subint_layout
from jaxpolcal.formats.fits_writer import primary_bytes, table_bytes
from jaxpolcal.formats.headers import edited
from jaxpolcal.formats.versions import (
    SUBINT_CARDS,
    header_version,
    starts_at_phase_zero,
)

_PEAK_SAMPLE = 32_000  # short of 2¹⁵, so that rounding in 32-bit floats cannot overflow it
_BLOCK_SAMPLES = 2**20  # transformed at a time, which keeps them in the processor's cache


def quantize(profiles: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """16-bit samples, scales and offsets of `profiles` (..., bins), which it overwrites."""
    low, high = profiles.min(-1, keepdims=True), profiles.max(-1, keepdims=True)
    offsets = ((low + high) / 2).astype(np.float32)
    scales = (np.maximum(high - offsets, offsets - low) / _PEAK_SAMPLE).astype(np.float32)
    scales[scales < np.finfo(np.float32).tiny] = 1
    profiles -= offsets
    profiles /= scales
    return np.rint(profiles, out=profiles).astype(np.int16), scales[..., 0], offsets[..., 0]


def archive_bytes(
    primary: Mapping[str, Any],
    cards: Mapping[str, Any],
    columns: Mapping[str, np.ndarray],
    profiles: np.ndarray,
    tables: bytes = b"",
) -> bytes:
    """`profiles` is (rows, polarizations, channels, bins); `cards` and `columns` are SUBINT's."""
    rows, polarizations, channels, bins = profiles.shape
    samples, scales, offsets = quantize(profiles)
    data = {"DAT_OFFS": offsets.reshape(rows, -1), "DAT_SCL": scales.reshape(rows, -1)}
    sizes = {"NPOL": polarizations, "NCHAN": channels, "NBIN": bins, "NSBLK": 1, "NBITS": 1}
    return (
        primary_bytes({"FITSTYPE": "PSRFITS", **primary, "HDRVER": "6.9"})
        + tables
        + table_bytes("SUBINT", {**columns, **data, "DATA": samples}, {**sizes, **cards})
    )


def write_transformed(
    archive: Archive,
    path: Path,
    matrices: Callable[[slice], np.ndarray],
    history: Mapping[str, Any],
    columns: Mapping[str, np.ndarray],
) -> None:
    """Copies `archive`, multiplying the stored products by `matrices(rows)`.

    Those are square, for each row and channel; one that holds NaN flags its channel. Every other
    table is kept, and HISTORY gains a row with the cells in `history`. `columns` have a number for
    each row of SUBINT.
    """
    dtype, cards = subint_layout(archive, columns)
    cards |= _trusted_cards(archive) | {"SCALE": history["SCALE"]}
    with copying(archive, path, {"NBIN": archive.bins, **history}) as target:
        target.write(edited(archive.table.text, tuple(cards.items())))
        _write_rows(archive, target, dtype, matrices, columns)


def _trusted_cards(archive: Archive) -> dict[str, Any]:
    """What SUBINT must say once a header's version is raised, since its cards then count."""
    if header_version(archive.primary) >= SUBINT_CARDS:
        return {}
    return {
        **{"NPOL": archive.polarizations, "NCHAN": archive.channels, "NBIN": archive.bins},
        **{"POL_TYPE": archive.products, "CHAN_BW": archive.bandwidth / archive.channels},
        **{"DM": archive.measure("DM"), "RM": archive.measure("RM"), "REFFREQ": None},
        **({"EPOCHS": "MIDTIME"} if starts_at_phase_zero(archive.primary) else {}),
    }


def _write_rows(
    archive: Archive,
    target: BinaryIO,
    dtype: np.dtype,
    matrices: Callable[[slice], np.ndarray],
    columns: Mapping[str, np.ndarray],
) -> None:
    table, polarizations = archive.table, archive.polarizations
    for rows in archive.row_blocks(_BLOCK_SAMPLES):
        old = table.records(rows)
        new = old if dtype == old.dtype else np.ones(len(old), dtype)
        for name in set(table.columns) - {"DATA", "DAT_OFFS", "DAT_SCL"}:
            new[name] = old[name]
        for name, values in columns.items():
            new[name] = values[rows, None]
        samples = old["DATA"].reshape(len(old), polarizations, archive.channels, archive.bins)
        profiles, offsets, good = _transform(archive, rows, samples, matrices(rows))
        if samples.dtype.kind == "i":
            profiles, scales, middles = quantize(profiles)
            new["DAT_SCL"] = scales.swapaxes(1, 2).reshape(len(old), -1)
            new["DAT_OFFS"] = (offsets + middles).swapaxes(1, 2).reshape(len(old), -1)
        else:
            profiles += offsets[..., None]
            new["DAT_OFFS"], new["DAT_SCL"] = 0, 1
        new["DATA"].reshape(samples.shape)[:] = profiles.swapaxes(1, 2)
        new["DAT_WTS"][~good] = 0
        target.write(new.view("u1").data)


def _transform(
    archive: Archive, rows: slice, samples: np.ndarray, matrices: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Profiles (rows, channels, 4, bins), their offsets, and which are finite. The offsets stay
    apart so that a large baseline costs the pulse no precision."""
    with np.errstate(invalid="ignore", over="ignore"):
        scaled = matrices * archive.scales[rows].swapaxes(1, 2)[..., None, :]
        profiles = scaled.astype(np.float32) @ samples.astype(np.float32).swapaxes(1, 2)
        offsets = (matrices @ archive.offsets[rows].swapaxes(1, 2)[..., None])[..., 0]
        good = np.isfinite(profiles.sum(-1) + offsets.astype(np.float32)).all(-1)
    profiles[~good] = offsets[~good] = 0
    return profiles, offsets, good
