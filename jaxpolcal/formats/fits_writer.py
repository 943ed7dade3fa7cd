"""New FITS headers and binary tables, as bytes."""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from astropy.io.fits import Header

from jaxpolcal.formats.headers import header_bytes

BLOCK = 2880
COLUMN_TYPES = {
    **{"L": "S1", "B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"},
    **{"C": ">c8", "M": ">c16", "P": "V8", "Q": "V16"},
}


def padded(data: bytes, filler: bytes = b"\0") -> bytes:
    return data + filler * (-len(data) % BLOCK)


@lru_cache(maxsize=64)  # the files of a run repeat their tables' headers, and astropy is slow
def _formatted(cards: tuple[tuple[str, Any], ...]) -> bytes:
    return header_bytes(Header(dict(cards)))


def primary_bytes(cards: Mapping[str, Any]) -> bytes:
    start = {"SIMPLE": True, "BITPIX": 8, "NAXIS": 0, "EXTEND": True}
    return header_bytes(Header(start | dict(cards)))


def records(columns: Mapping[str, Any]) -> np.ndarray:
    """A table's rows. Each column is an array with one entry a row, or a list of strings."""
    arrays = {key: np.asarray(column) for key, column in columns.items()}
    arrays = {key: a.astype("S") if a.dtype.kind == "U" else a for key, a in arrays.items()}
    layout = [(key, a.dtype.newbyteorder(">"), a.shape[1:]) for key, a in arrays.items()]
    rows = np.empty(len(next(iter(arrays.values()))), layout)
    for key, array in arrays.items():
        rows[key] = array
    return rows


def table_header(name: str, row: np.dtype, count: int, cards: Mapping[str, Any]) -> bytes:
    header: dict[str, Any] = {"XTENSION": "BINTABLE", "BITPIX": 8, "NAXIS": 2}
    header |= {"NAXIS1": row.itemsize, "NAXIS2": count, "PCOUNT": 0, "GCOUNT": 1}
    header["TFIELDS"] = len(row.names or ())
    codes = {np.dtype(kind).newbyteorder("="): code for code, kind in COLUMN_TYPES.items()}
    for k, key in enumerate(row.names or (), 1):
        kind, shape = row[key].base, row[key].shape
        header[f"TTYPE{k}"] = key
        header[f"TFORM{k}"] = (
            f"{kind.itemsize}A"
            if kind.kind == "S"
            else f"{math.prod(shape)}{codes[kind.newbyteorder('=')]}"
        )
        if len(shape) > 1:
            header[f"TDIM{k}"] = f"({','.join(map(str, shape[::-1]))})"
    header |= {"EXTNAME": name, **cards}
    return _formatted(tuple(header.items()))


def table_bytes(name: str, columns: Mapping[str, Any], cards: Mapping[str, Any] = {}) -> bytes:
    rows = records(columns)
    return table_header(name, rows.dtype, len(rows), cards) + padded(rows.tobytes())
