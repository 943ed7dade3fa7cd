"""New FITS headers and binary tables, as bytes."""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from astropy.io.fits import Header

from jaxpolcal.formats.fits import COLUMN_TYPES, padded
from jaxpolcal.formats.headers import header_bytes


@lru_cache(maxsize=64)  # the files of a run repeat their tables' headers, and astropy is slow
def _formatted(cards: tuple[tuple[str, Any], ...]) -> bytes:
    return header_bytes(Header(dict(cards)))


def primary_bytes(cards: Mapping[str, Any]) -> bytes:
    start = {"SIMPLE": True, "BITPIX": 8, "NAXIS": 0, "EXTEND": True}
    return header_bytes(Header(start | dict(cards)))


def table_bytes(name: str, columns: Mapping[str, Any], cards: Mapping[str, Any] = {}) -> bytes:
    """A binary table. Each column is an array with one entry a row, or a list of strings."""
    arrays = {key: np.asarray(column) for key, column in columns.items()}
    arrays = {key: a.astype("S") if a.dtype.kind == "U" else a for key, a in arrays.items()}
    layout = [(key, a.dtype.newbyteorder(">"), a.shape[1:]) for key, a in arrays.items()]
    records = np.empty(len(next(iter(arrays.values()))), layout)
    header: dict[str, Any] = {"XTENSION": "BINTABLE", "BITPIX": 8, "NAXIS": 2}
    header |= {"NAXIS1": records.itemsize, "NAXIS2": len(records), "PCOUNT": 0, "GCOUNT": 1}
    header["TFIELDS"] = len(arrays)
    codes = {np.dtype(kind).newbyteorder("="): code for code, kind in COLUMN_TYPES.items()}
    for k, (key, array) in enumerate(arrays.items(), 1):
        records[key] = array
        header[f"TTYPE{k}"] = key
        header[f"TFORM{k}"] = (
            f"{array.itemsize}A"
            if array.dtype.kind == "S"
            else f"{math.prod(array.shape[1:])}{codes[array.dtype.newbyteorder('=')]}"
        )
        if array.ndim > 2:
            header[f"TDIM{k}"] = f"({','.join(map(str, array.shape[:0:-1]))})"
    header |= {"EXTNAME": name, **cards}
    return _formatted(tuple(header.items())) + padded(records.tobytes())
