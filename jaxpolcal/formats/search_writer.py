"""Streams a copy of a search-mode file, with its polarizations transformed."""

import logging
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache, reduce
from math import ceil, log2
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxpolcal.arrays import where_leading
from jaxpolcal.formats import requantizing
from jaxpolcal.formats.copies import copying, subint_layout
from jaxpolcal.formats.headers import edited
from jaxpolcal.formats.requantizing import Affine, Samples, Span
from jaxpolcal.formats.search import Block, Search
from jaxpolcal.formats.search_cards import primary_cards, subint_cards
from jaxpolcal.formats.search_storage import Storage, storage_for
from jaxpolcal.parallel import in_parallel

log = logging.getLogger(__name__)

_THREADS = 4  # each holds a few blocks in memory
# Bytes at a time. Larger writes make Linux take huge pages, which a virtual machine is slow to get.
_WRITTEN = 2**18
_MOMENT = 0.25  # seconds, in which a source 1° from the zenith turns by 0.06°


class _Copy(NamedTuple):
    search: Search
    path: Path
    rows: range
    storage: Storage
    layout: np.dtype  # of a row
    start: int  # of the first row, in the new file
    matrices: Callable[[slice], np.ndarray]
    columns: Mapping[str, np.ndarray]
    steady: np.ndarray | None = None  # the scaling of every row, if it is to be the same


def write_search(
    search: Search,
    path: Path,
    matrices: Callable[[slice], np.ndarray],
    history: Mapping[str, Any],
    columns: Mapping[str, np.ndarray],
    rows: range,
    progress: bool = False,
) -> None:
    """As `write_transformed`, for those rows. Samples narrower than 8 bits become 8 bits."""
    storage = storage_for(search)
    kind = storage.kind
    values = search.length * search.polarizations * search.channels
    layout, cards = subint_layout(search, columns, values if search.bits <= 8 else None)
    cards |= subint_cards(search, rows, kind) | {"SCALE": history["SCALE"]}
    cells = {"NBIN": 1, "NSUB": len(rows), "TBIN": search.interval, **history}
    with copying(search, path, cells, primary_cards(search, rows)) as target:
        target.write(edited(search.table.text, tuple(cards.items())))
        target.flush()
        copy = _Copy(
            search, path, rows, storage, layout, target.tell(), _shared(search, matrices), columns
        )
        blocks = list(search.blocks(rows))
        if storage.is_steady:
            copy = copy._replace(steady=_steady_scaling(copy, blocks, progress))
        coarse = sum(
            in_parallel(
                lambda x: _write_rows(copy, x), blocks, search.path.name, progress, _THREADS
            )
        )
        target.seek(copy.start + len(rows) * layout.itemsize)
    if coarse:
        log.warning(
            f"{search.path}: in {coarse} of {len(rows) * search.channels} rows and channels, a "
            f"burst or interference is too bright for {8 * kind.itemsize} bits to hold the noise "
            "to 1% as well. Nothing is clipped"
        )


def _shared(
    search: Search, matrices: Callable[[slice], np.ndarray]
) -> Callable[[slice], np.ndarray]:
    """Rows that are read one at a time, and are a moment apart, use the same matrices."""
    moments = search.row_starts // _MOMENT
    of_row = lru_cache(_THREADS)(lambda row: matrices(slice(row, row + 1)))

    def of_rows(rows: slice) -> np.ndarray:
        if rows.stop > rows.start + 1:
            return matrices(rows)
        return of_row(int(np.searchsorted(moments, moments[rows.start])))

    return of_rows


def _reader(search: Search, parts: list[Block]) -> Callable[[], Iterator[Samples]]:
    read = lru_cache(1)(lambda k: _read(search, parts[k]))
    return lambda: map(read, range(len(parts)))


def _steady_scaling(copy: _Copy, blocks: list[list[Block]], progress: bool) -> np.ndarray:
    """It takes a pass of its own over the file."""

    def span(parts: list[Block]) -> Span:
        samples = _reader(copy.search, parts)
        transform, _ = _transform(copy, parts[0].rows, samples)
        return requantizing.span_of(transform(part) for part in samples())

    def both(first: Span, second: Span) -> Span:
        lows, highs = map(np.concatenate, zip(first, second))
        return Span(lows.min(0, keepdims=True), highs.max(0, keepdims=True))

    whole = reduce(both, in_parallel(span, blocks, "measuring", progress, _THREADS))
    scaling = requantizing.steady_scaling(whole, copy.search.signed)
    if count := np.count_nonzero(scaling[0, 0, 0] > scaling[0].min()):
        log.warning(
            f"{copy.search.path}: {count} bright channel(s) have a DAT_SCL of their own. DSPSR "
            "ignores that for this backend, and will give them too little flux"
        )
    return scaling


def _write_rows(copy: _Copy, parts: list[Block]) -> int:
    """Returns in how many rows and channels the steps add over 1% to the noise."""
    search, storage, rows = copy.search, copy.storage, parts[0].rows
    samples = _reader(search, parts)
    transform, good = _transform(copy, rows, samples)
    scaling, coarse = np.stack([np.ones(transform.offset.shape), 0 * transform.offset]), 0
    if storage.kind.kind != "f":
        scaling, coarse = _levels(copy, transform, samples)
        scale = scaling[0].astype(float)
        # A cast truncates, so the levels are moved to be positive and half a step is added.
        transform = transform.then(1 / scale, 0.5 - storage.shift - scaling[1] / scale)

    before, after = _other_columns(copy, rows, scaling, good)
    spectrum, size = 4 * search.channels * storage.kind.itemsize, copy.layout.itemsize
    with copy.path.open("r+b") as target:
        for part, stored in zip(parts, map(lambda x: _stored(storage, transform, x), samples())):
            for k, row in enumerate(range(rows.start, rows.stop)):
                start = copy.start + (row - copy.rows.start) * size
                if part is parts[0]:
                    target.seek(start)
                    target.write(before[k])
                target.seek(start + len(before[k]) + part.samples.start * spectrum)
                data = stored[k].reshape(-1).view("u1").data
                target.writelines(data[j : j + _WRITTEN] for j in range(0, len(data), _WRITTEN))
                if part is parts[-1]:
                    target.write(after[k])
    return coarse


def _read(search: Search, block: Block) -> Samples:
    """The padding of the last row repeats its last spectrum, so that it does not widen the span."""
    samples, filled = search.read(block), search.filled(block)
    if not filled[-1].all():
        row, last = divmod(search.count - 1, search.length)
        first = last - last % 8
        spectrum = search.read(Block(slice(row, row + 1), slice(first, last + 1)))[0, -1]
        samples[~filled] = spectrum
    return samples


def _transform(
    copy: _Copy, rows: slice, samples: Callable[[], Iterator[Samples]]
) -> tuple[Affine, np.ndarray]:
    """From samples to calibrated values, and which rows and channels have any."""
    scales, offsets = copy.search.conversion(rows).swapaxes(2, 3)
    with np.errstate(invalid="ignore", over="ignore"):
        matrices = copy.matrices(rows)
        matrix, offset = matrices * scales[:, :, None], (matrices @ offsets[..., None])[..., 0]
        good = np.isfinite((matrix.sum(-1) + offset).astype(np.float32)).all(-1)
    if copy.storage.kind.kind == "f":
        good &= np.all([np.isfinite(part).all((1, 2)) for part in samples()], axis=0)
    matrix, offset = (np.moveaxis(where_leading(good, x, 0), 1, -1) for x in (matrix, offset))
    return Affine(np.ascontiguousarray(matrix), np.ascontiguousarray(offset)), good


def _levels(
    copy: _Copy, transform: Affine, samples: Callable[[], Iterator[Samples]]
) -> tuple[np.ndarray, int]:
    """The samples' own span bounds that of the results. That of the results themselves takes a pass
    more, and is found only in the channels where the bound is too wide."""
    lowest, levels = copy.storage.lowest, copy.storage.steps
    noise = requantizing.noise_of(transform, next(samples()))
    if copy.steady is not None:
        scaling = np.repeat(copy.steady, len(noise), axis=1)
        step = Span(0 * scaling[0], scaling[0])
        return scaling, int(requantizing.is_coarse(step, noise, 1).any(1).sum())
    span = requantizing.bound(transform, requantizing.span_of(samples()))
    wide = ~requantizing.is_fine(span, noise, levels) & (span.high > span.low)
    if len(channels := np.flatnonzero(wide.any((0, 1)))):
        # Repeated to a power of four, since each number of channels is compiled anew.
        count = 4 ** max(ceil(log2(len(channels)) / 2), 2)
        channels = np.resize(channels, min(count, copy.search.channels))
        own = Affine(transform.matrix[..., channels], 0 * transform.offset[..., channels])
        found = requantizing.span_of(own(part[..., channels]) for part in samples())
        for ours, exact in zip(span, found):
            ours[..., channels] = exact + transform.offset[..., channels]
    coarse = requantizing.is_coarse(span, noise, levels).any(1).sum()
    powers = np.flatnonzero(~copy.search.cross).tolist()
    span = requantizing.alike(span, noise, int(levels.max()), powers)
    return requantizing.scaling(span, lowest, levels), int(coarse)


def _stored(storage: Storage, transform: Affine, samples: Samples) -> Samples:
    if storage.kind.kind == "f":
        return np.nan_to_num(transform(samples)).astype(storage.kind)
    if storage.shift.any():
        return transform(samples, "u1") + (storage.shift % 256).astype("u1")
    return transform(samples, storage.kind.name).astype(storage.kind, copy=False)


def _other_columns(
    copy: _Copy, rows: slice, scaling: np.ndarray, good: np.ndarray
) -> tuple[list[bytes], list[bytes]]:
    """The bytes of each new row before DATA, and after it."""
    search, table = copy.search, copy.search.table
    names = [name for name in copy.layout.names or () if name != "DATA"]
    new = np.ones(len(good), [(name, copy.layout[name]) for name in names])
    for name in set(table.columns) - {"DATA", "DAT_SCL", "DAT_OFFS"}:
        new[name] = table.cells(name, rows)
    for name, values in copy.columns.items():
        new[name] = values[rows, None]
    new["DAT_SCL"], new["DAT_OFFS"] = scaling.reshape(2, len(new), -1)
    new["DAT_WTS"][~good] = 0
    if len(copy.rows) < table.rows and "OFFS_SUB" in table:
        since = search.row_starts[rows] - search.row_starts[copy.rows.start]
        new["OFFS_SUB"] = since[:, None] + search.row_seconds / 2
    assert copy.layout.fields
    place, data = copy.layout.fields["DATA"][1], new.view("u1").reshape(len(new), -1)
    return [x[:place].tobytes() for x in data], [x[place:].tobytes() for x in data]
