"""What a changed copy of an observation needs, in fold mode and in search mode alike."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from jaxpolcal.formats.fits_writer import BLOCK
from jaxpolcal.formats.headers import edited
from jaxpolcal.formats.history_writer import history_bytes
from jaxpolcal.formats.scan import Scan
from jaxpolcal.formats.versions import CORRECTIONS, header_version


def with_a_row(scan: Scan, cells: Mapping[str, Any]) -> bytes:
    """HISTORY, with one more row: the scan's present state, but for those cells."""
    earlier = scan.file.get("HISTORY")
    state = {
        "POL_TYPE": scan.products,
        "NSUB": scan.table.rows,
        "NPOL": scan.polarizations,
        "NCHAN": scan.channels,
        "CTR_FREQ": scan.centre_frequency,
        "CHAN_BW": scan.bandwidth / scan.channels,
        "DM": scan.measure("DM"),
        "RM": scan.measure("RM"),
        **{key: int(scan.corrected(key)) for key in ("PR_CORR", "FD_CORR", "BE_CORR")},
        **scan.set_cards["HISTORY"],
        **({} if earlier else {"NBIN_PRD": cells["NBIN"]}),
    }
    return history_bytes({**state, **cells}, earlier.records() if earlier else None)


@contextmanager
def copying(
    scan: Scan, path: Path, history: Mapping[str, Any], primary: Mapping[str, Any] = {}
) -> Iterator[BinaryIO]:
    """Copies all but SUBINT, which the caller writes. `primary` are cards to change."""
    cards = dict(primary)
    if header_version(scan.primary) < CORRECTIONS:  # or PSRCHIVE would not see what is corrected
        cards["HDRVER"] = f"{CORRECTIONS}"
    others = [unit for unit in scan.file.units[1:] if unit.name != "HISTORY"]
    place = others.index(scan.table)
    with path.open("wb") as target:
        target.write(edited(scan.primary.text, tuple(cards.items())) + with_a_row(scan, history))
        for unit in others[:place]:
            unit.copy_to(target)
        yield target
        target.write(bytes(-target.tell() % BLOCK))
        for unit in others[place + 1 :]:
            unit.copy_to(target)


def subint_layout(
    scan: Scan, columns: Collection[str], data_bytes: int | None = None
) -> tuple[np.dtype, dict[str, Any]]:
    """The type of a row of the copy, and the cards that change with it.

    Each polarization now needs a scale of its own, and a channel may need its flag. `columns` are
    those of one number that it must have.
    """
    table, cards = scan.table, dict[str, Any]()
    if table.count("PCOUNT", 0):
        raise table.error("SUBINT has columns of variable length, which are not supported")
    fields = {name: table.dtype[name] for name in table.columns}
    wanted = {name: (">f4", scan.polarizations * scan.channels) for name in ("DAT_OFFS", "DAT_SCL")}
    wanted = wanted if "DAT_WTS" in fields else {"DAT_WTS": (">f4", scan.channels), **wanted}
    wanted |= {name: (">f8", 1) for name in columns}
    wanted |= {"DATA": ("u1", data_bytes)} if data_bytes else {}
    for name, (kind, size) in wanted.items():
        if name == "DATA" or name not in fields or fields[name] != np.dtype((kind, (size,))):
            fields[name] = np.dtype((kind, (size,)))
            k, code = list(fields).index(name) + 1, {"u1": "B", ">f4": "E", ">f8": "D"}[kind]
            cards |= {f"TTYPE{k}": name, f"TFORM{k}": f"{size}{code}", f"TDIM{k}": None}
    dtype = np.dtype(list(fields.items()))
    return dtype, cards | {"NAXIS1": dtype.itemsize, "TFIELDS": len(fields)}
