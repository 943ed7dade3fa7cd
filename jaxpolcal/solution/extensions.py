"""Solution files: PSRCHIVE's tables, then extensions for all that those cannot hold.

docs/solution-file.md describes the layout. A change to it needs a new VERSION, and the reader
must go on opening every earlier one.
"""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from jaxpolcal import __version__
from jaxpolcal.errors import WrongKind
from jaxpolcal.formats.archive_writer import history_bytes
from jaxpolcal.formats.feedpar import feedpar_bytes, read_feedpar
from jaxpolcal.formats.fits import FitsFile, Unit, escape, header_bytes, parse_header, unescape
from jaxpolcal.formats.fits_writer import table_bytes
from jaxpolcal.solution.solution import Residuals, Solution, Status, Variation

VERSION = 1
_LISTS = ("model", "names", "assumptions", "sources", "inputs", "notes", "command")
_NUMBERS = ("MJD", "PAR_ANG", "HOUR_ANG", "ELEV", "FD_ANG")
_ENDS = ("START", "STOP")
_OPTIONAL = ("scatter", "propagated")
_STATISTICS = {"CHISQ": "chi_squared", "NFREE": "degrees_of_freedom", "NFIT": "free_parameters"}


def solution_bytes(solution: Solution, standard: Solution, covariance: bool = True) -> bytes:
    """`standard` is the same solution in a model that FEEDPAR can hold."""
    start = primary_and_history(solution.header, solution.frequency)
    return start + feedpar_bytes(standard, covariance) + _extensions(solution)


def primary_and_history(text: bytes, frequency: np.ndarray) -> bytes:
    """How every PSRFITS solution begins."""
    header = parse_header(text)
    header["OBS_MODE"] = "PCM"
    channels = len(frequency)
    stated: dict[str, Any] = {key: header.get(key) for key in ("OBSFREQ", "OBSBW")}
    centre, bandwidth = (0 if isinstance(v, str) or not v else v for v in stated.values())
    spacing = (frequency[-1] - frequency[0]) / max(channels - 1, 1)
    history = {
        "PROC_CMD": f"jaxpolcal {__version__}",
        "NPOL": 4,
        "NCHAN": channels,
        "CTR_FREQ": centre or frequency.mean(),
        "CHAN_BW": bandwidth / channels or spacing,
    }
    return header_bytes(header) + history_bytes(history)


def _extensions(solution: Solution) -> bytes:
    def table(name: str, columns: dict[str, Any], **cards: Any) -> bytes:
        return table_bytes(name, columns, {"JPC_VER": VERSION, **cards})

    lists = {key: getattr(solution, key) for key in _LISTS} | {"model": [solution.model]}
    # In pieces, or a long list of files would widen every row. A piece must not end in a space.
    lists["command"] = re.findall(r"(?s).{0,99}\S", solution.command)
    keys, texts = zip(*((key, escape(text)) for key, items in lists.items() for text in items))
    upper = np.triu_indices(len(solution.names))
    fit = {
        "STATUS": solution.status.astype(str),
        "VALUES": solution.values,
        "COVAR": solution.covariance[:, upper[0], upper[1]],
        **{column: getattr(solution, name) for column, name in _STATISTICS.items()},
    }
    fit |= {n.upper(): getattr(solution, n) for n in _OPTIONAL if getattr(solution, n) is not None}
    # As text, because a numeric card keeps only 16 digits and cannot hold NaN.
    numbers = zip(_NUMBERS, [solution.epoch, *solution.pointing])
    tables = table("JPC_TEXT", {"KEY": keys, "TEXT": texts}, CREATOR=f"jaxpolcal {__version__}")
    tables += table("JPC_FIT", fit, **{key: repr(float(x)) for key, x in numbers})
    if solution.spans:
        tables += table("JPC_SPAN", dict(zip(_ENDS, np.transpose(solution.spans))))
    if solution.variations:
        columns = zip(Variation._fields, zip(*solution.variations))
        tables += table("JPC_DRIFT", {name.upper(): column for name, column in columns})
    for k, (name, profile) in enumerate(solution.profiles.items(), 1):
        cards: dict[str, Any] = {"EXTVER": k, "SOURCE": solution.sources.index(name)}
        cards |= {"PERIOD": repr(solution.periods[name])} if name in solution.periods else {}
        tables += table("JPC_PROFILE", {"STOKES": profile}, **cards)
    if solution.residuals:
        residuals = solution.residuals._asdict()
        tables += table("JPC_RESIDUAL", {name.upper(): a for name, a in residuals.items()})
    return tables


def read_solution(file: FitsFile) -> Solution:
    if not (feedpar := file.get("FEEDPAR")):
        raise WrongKind(f"{file.path}: not a polarization solution: it has no FEEDPAR table")
    standard = read_feedpar(file, feedpar)
    ours = [unit for unit in file.units if unit.name.startswith("JPC_")]
    for unit in ours:
        if unit.count("JPC_VER") > VERSION:
            raise unit.error(
                f"{unit.name} is in format version {unit.count('JPC_VER')}, and this jaxpolcal "
                f"reads up to {VERSION}; upgrade it"
            )
    try:
        return _with_extensions(file, standard) if ours else standard
    except (ValueError, IndexError) as error:
        raise feedpar.error(f"the JPC_ extensions are damaged: {error}") from error


def _with_extensions(file: FitsFile, standard: Solution) -> Solution:
    text, fit = file.get("JPC_TEXT"), file.get("JPC_FIT")
    if not text or not fit or fit.rows != len(standard.frequency):
        raise ValueError("JPC_TEXT or JPC_FIT is missing or does not match FEEDPAR")
    entries = list(zip(text.strings("KEY"), text.strings("TEXT")))
    lists: dict[str, Any] = {
        key: tuple(unescape(text) for label, text in entries if label == key) for key in _LISTS
    }
    lists["model"], lists["command"] = lists["model"][0], "".join(lists["command"])
    lists |= {name: _shaped(fit, column)[:, 0] for column, name in _STATISTICS.items()}
    count = len(lists["names"])
    values, packed = fit.column("VALUES", count), fit.column("COVAR", count * (count + 1) // 2)
    rows, columns = np.triu_indices(count)
    covariance = np.empty((fit.rows, count, count))
    covariance[:, rows, columns] = covariance[:, columns, rows] = packed
    # A channel that another program has flagged since stays flagged.
    status = np.array([Status(word) for word in fit.strings("STATUS")])
    ours = np.isin(status, [Status.OK, Status.FILLED])
    status = np.where(ours & ~standard.valid, Status.FLAGGED, status)
    values[~(ours & standard.valid)] = covariance[~(ours & standard.valid)] = np.nan

    variations: tuple[Variation, ...] = ()
    if drift := file.get("JPC_DRIFT"):
        terms = (_shaped(drift, name.upper())[:, 0].tolist() for name in Variation._fields[2:])
        variations = tuple(
            map(Variation, drift.strings("NAME"), drift.strings("PARAMETER"), *terms)
        )
    epoch, *pointing = (float(fit.word(key)) for key in _NUMBERS)
    spans = file.get("JPC_SPAN")
    profiles = [unit for unit in file.units if unit.name == "JPC_PROFILE"]
    residuals = None
    if table := file.get("JPC_RESIDUAL"):
        residuals = Residuals(*(_shaped(table, name.upper()) for name in Residuals._fields))
    return replace(
        standard,
        **lists,
        values=values,
        covariance=covariance,
        status=status,
        epoch=epoch,
        spans=tuple(zip(*(spans.column(end)[:, 0].tolist() for end in _ENDS))) if spans else (),
        periods={
            lists["sources"][u.count("SOURCE")]: x for u in profiles if (x := u.number("PERIOD"))
        },
        pointing=tuple(pointing),
        scatter=fit.column("SCATTER")[:, 0] if "SCATTER" in fit else None,
        propagated=fit.column("PROPAGATED", 4) if "PROPAGATED" in fit else None,
        variations=variations,
        profiles={
            lists["sources"][unit.count("SOURCE")]: _shaped(unit, "STOKES") for unit in profiles
        },
        residuals=residuals,
    )


def _shaped(table: Unit, column: str) -> np.ndarray:
    """With the type and dimensions that it was written with."""
    values = table.column(column).astype(table.dtype[column].base.newbyteorder("="))
    dimensions = table.word(f"TDIM{(table.dtype.names or ()).index(column) + 1}").strip("()")
    shape = [int(size) for size in dimensions.split(",")[::-1]] if dimensions else [-1]
    return values.reshape(table.rows, *shape)
