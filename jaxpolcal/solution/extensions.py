"""The JPC_ tables of a solution file, which hold all that PSRCHIVE's tables cannot.

docs/solution-file.md describes them. A change needs a new VERSION, and every earlier one must go on
opening.
"""

import json
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxpolcal import __version__
from jaxpolcal.formats.feedpar import symmetric, triangle
from jaxpolcal.formats.fits import FitsFile, Unit
from jaxpolcal.formats.fits_writer import table_bytes
from jaxpolcal.formats.headers import escape, unescape
from jaxpolcal.model.measurements import Circumstances
from jaxpolcal.model.parameterizations import BUILT_IN
from jaxpolcal.model.terms import BY_NAME
from jaxpolcal.solution.drift import Variation
from jaxpolcal.solution.kinds import Assumption, Finding, Kind
from jaxpolcal.solution.links import own_terms
from jaxpolcal.solution.record import (
    AnySolution,
    FittedTerm,
    OwnTerm,
    Residuals,
    SkyRotation,
    SolutionRecord,
    Trend,
    by_channel,
)
from jaxpolcal.solution.response_error import response_error
from jaxpolcal.solution.statements import Statement, statements
from jaxpolcal.solution.status import VALID, Status
from jaxpolcal.solution.wholeness import require_whole

VERSION = 4
_LISTS = ("names", "sources", "inputs")
_STATEMENTS: dict[str, type[Kind]] = {"assumptions": Assumption, "notes": Finding}
_POINTING = ("PAR_ANG", "HOUR_ANG", "ELEV", "FD_ANG")
_STATISTICS = {"CHISQ": "chi_squared", "NFREE": "degrees_of_freedom", "NFIT": "free_parameters"}
_OPTIONAL = {"TERM_ERR": "term_error", "EVIDENCE": "evidence", "NPRIOR": "held_by_priors"}
_SERIES = FittedTerm._fields[:4]
_TREND_CARDS, _TREND_COLUMNS = ("FINDING", "X_LABEL", "Y_LABEL"), ("X", "Y", "ERROR", "MODEL")
# A long command is stored in pieces, or it would widen every row. FITS drops a trailing space.
_COMMAND_PIECE = re.compile(r".{0,99}\S", re.DOTALL)


def extension_bytes(solution: SolutionRecord) -> bytes:
    tables = [_fit_table(solution), *_optional_tables(solution)]
    return b"".join([_text_table(solution, 1 + len(tables)), *tables])


def _table(name: str, columns: Mapping[str, Any], **cards: Any) -> bytes:
    upper = {key.upper(): column for key, column in columns.items()}
    return table_bytes(name, upper, {"JPC_VER": VERSION, **cards})


def _text_table(solution: SolutionRecord, tables: int) -> bytes:
    rows = [("model", solution.model, "", "")]
    rows += [(key, text, "", "") for key in _LISTS for text in getattr(solution, key)]
    rows += [("command", piece, "", "") for piece in _COMMAND_PIECE.findall(solution.command)]
    for key, family in _STATEMENTS.items():
        rows += [
            (key, str(statement), statement.kind, json.dumps(statement.details))
            for statement in statements(solution, *family)
        ]
    cells = zip(*([escape(cell) for cell in row] for row in rows))
    columns = dict(zip(["KEY", "TEXT", "KIND", "DETAILS"], cells))
    return _table("JPC_TEXT", columns, CREATOR=f"jaxpolcal {__version__}", NTABLES=tables)


def _fit_table(solution: SolutionRecord) -> bytes:
    (rows, columns), common = np.triu_indices(len(solution.names)), solution.common_covariance
    own_code = solution.model not in BUILT_IN or own_terms(solution)
    table = {
        "STATUS": solution.status.astype(str),
        "VALUES": solution.values,
        "COVAR": solution.covariance[:, rows, columns],
        **{column: getattr(solution, field) for column, field in _STATISTICS.items()},
        "SCATTER": solution.scatter,
        "PROPAGATED": solution.propagated,
        "COMMON": None if common is None else common[:, rows, columns],
        **{column: by_channel(solution, getattr(solution, x)) for column, x in _OPTIONAL.items()},
        "DATA": by_channel(solution, solution.data_summary),
        "RESPONSE_ERR": response_error(solution) if own_code else None,
    }
    numbers = {"MJD": solution.epoch, **dict(zip(_POINTING, solution.pointing))}
    # As text, because a numeric card keeps only 16 digits and cannot hold NaN.
    cards = {key: repr(float(number)) for key, number in numbers.items()}
    return _table("JPC_FIT", {key: x for key, x in table.items() if x is not None}, **cards)


def _optional_tables(solution: SolutionRecord) -> Iterator[bytes]:
    if solution.spans:
        start, stop = np.transpose(solution.spans)
        yield _table("JPC_SPAN", {"START": start, "STOP": stop})
    if solution.variations:
        yield _table("JPC_DRIFT", dict(zip(Variation._fields, zip(*solution.variations))))
    for k, (name, profile) in enumerate(solution.profiles.items(), 1):
        cards: dict[str, Any] = {"EXTVER": k, "SOURCE": solution.sources.index(name)}
        if name in solution.periods:
            cards["PERIOD"] = repr(solution.periods[name])
        yield _table("JPC_PROFILE", {"STOKES": profile}, **cards)
    if solution.residuals:
        yield _table("JPC_RESIDUAL", solution.residuals._asdict())
    if solution.sky_rotation:
        yield _table("JPC_SKY", solution.sky_rotation._asdict())
    if solution.track is not None:
        yield _table("JPC_TRACK", solution.track._asdict())
    if solution.probe is not None:
        yield _table("JPC_PROBE", {"MUELLER": solution.probe})
    if solution.sensitivity:
        names, moves = zip(*solution.sensitivity.items())
        yield _table("JPC_SENSITIVITY", {"NAME": list(map(escape, names)), "MOVE": moves})
    yield from _term_tables(solution)
    for k, trend in enumerate(solution.trends, 1):
        cards = {key: escape(text) for key, text in zip(_TREND_CARDS, trend[:3])}
        yield _table("JPC_TREND", dict(zip(_TREND_COLUMNS, trend[3:])), EXTVER=k, **cards)


def _term_tables(solution: SolutionRecord) -> Iterator[bytes]:
    if terms := solution.terms:
        names = [escape(name) for name, term in terms.items() for _ in term.time]
        series = {x: np.concatenate([getattr(term, x) for term in terms.values()]) for x in _SERIES}
        frequency = next(iter(terms.values())).frequency
        yield _table("JPC_TERM", {"NAME": names, **series}, FREQ=repr(frequency))
    if own := own_terms(solution):
        where, prior, size, probes, _ = zip(*own.values())
        columns = {"NAME": list(map(escape, own)), "WHERE": where, "PRIOR": prior, "SIZE": size}
        yield _table("JPC_OWN_TERM", columns | {"PROBE": np.reshape(probes, (len(own), -1))})


def with_extensions(file: FitsFile, standard: AnySolution) -> AnySolution:
    """`standard`, which came from PSRCHIVE's tables, completed by the file's extensions."""
    ours = [unit for unit in file.units if unit.name.startswith("JPC_")]
    if not ours:
        require_whole(file, standard)
        return standard
    for unit in ours:
        if unit.count("JPC_VER") > VERSION:
            raise unit.error(
                f"{unit.name} is in format version {unit.count('JPC_VER')}, and this jaxpolcal "
                f"reads up to {VERSION}; upgrade it"
            )
    try:
        text, fit = file.get("JPC_TEXT"), file.get("JPC_FIT")
        if not text or not fit or fit.rows != len(standard.frequency):
            raise ValueError("JPC_TEXT or JPC_FIT is missing or does not match FEEDPAR")
        fields = _read_text(text)
        fields |= _read_fit(fit, len(fields["names"]), standard.valid)
        fields |= _read_optional(file, fields["sources"])
    except (ValueError, IndexError) as error:
        raise file.primary.error(f"the JPC_ extensions are damaged: {error}") from error
    require_whole(file, solution := replace(standard, **fields))
    return solution


def _read_text(table: Unit) -> dict[str, Any]:
    keys = table.strings("KEY")

    def cells(key: str, column: str = "TEXT") -> tuple[str, ...]:
        return tuple(unescape(x) for label, x in zip(keys, table.strings(column)) if label == key)

    fields: dict[str, Any] = {"model": cells("model")[0], "command": "".join(cells("command"))}
    fields |= {key: cells(key) for key in _LISTS}
    for key, family in _STATEMENTS.items():
        if table.count("JPC_VER") == 1:  # which has no kinds: the solution knows them by the words
            fields[key] = cells(key)
            continue
        rows = zip(cells(key, "KIND"), cells(key, "DETAILS"), cells(key))
        fields[key] = [Statement(family(kind), json.loads(x), text) for kind, x, text in rows]
    return fields


def _read_fit(table: Unit, count: int, weighted: np.ndarray) -> dict[str, Any]:
    status = np.array([Status(word) for word in table.strings("STATUS")])
    flagged_since = np.isin(status, VALID) & ~weighted  # by another program, in FEEDPAR
    return {
        "status": np.where(flagged_since, Status.FLAGGED, status),
        "values": table.column("VALUES", count),
        "covariance": symmetric(table.column("COVAR", triangle(count)), count),
        **{field: _shaped(table, column)[:, 0] for column, field in _STATISTICS.items()},
        "scatter": table.column("SCATTER")[:, 0] if "SCATTER" in table else None,
        "propagated": table.column("PROPAGATED", 4) if "PROPAGATED" in table else None,
        "common_covariance": symmetric(table.column("COMMON", triangle(count)), count)
        if "COMMON" in table
        else None,
        "stored_error": table.column("RESPONSE_ERR")[:, 0] if "RESPONSE_ERR" in table else None,
        **{field: table.column(x)[:, 0] for x, field in _OPTIONAL.items() if x in table},
        "data_summary": table.column("DATA", 3) if "DATA" in table else None,
        "epoch": float(table.word("MJD")),
        "pointing": tuple(float(table.word(key)) for key in _POINTING),
    }


def _read_optional(file: FitsFile, sources: tuple[str, ...]) -> dict[str, Any]:
    fields: dict[str, Any] = {
        "profiles": {},
        "periods": {},
        "trends": (),
        "terms": _read_terms(file),
    }
    if table := file.get("JPC_SPAN"):
        fields["spans"] = tuple(zip(_cells(table, "START"), _cells(table, "STOP")))
    if table := file.get("JPC_DRIFT"):
        columns = (_cells(table, field.upper()) for field in Variation._fields)
        fields["variations"] = tuple(map(Variation, *columns))
    if table := file.get("JPC_RESIDUAL"):
        fields["residuals"] = Residuals(*(_shaped(table, x.upper()) for x in Residuals._fields))
    if table := file.get("JPC_SKY"):
        fields["sky_rotation"] = SkyRotation(
            *(table.column(x.upper())[:, 0] for x in SkyRotation._fields)
        )
    if table := file.get("JPC_TRACK"):
        fields["track"] = Circumstances(
            *(table.column(x.upper())[:, 0] for x in Circumstances._fields)
        )
    if table := file.get("JPC_PROBE"):
        fields["probe"] = table.column("MUELLER", 16)
    if table := file.get("JPC_SENSITIVITY"):
        fields["sensitivity"] = dict(
            zip(map(unescape, table.strings("NAME")), table.column("MOVE"))
        )
    for table in file.units:
        if table.name == "JPC_PROFILE":
            source = sources[table.count("SOURCE")]
            fields["profiles"][source] = _shaped(table, "STOKES")
            if period := table.number("PERIOD"):
                fields["periods"][source] = period
        elif table.name == "JPC_TREND":
            texts = [unescape(table.word(key)) for key in _TREND_CARDS]
            series = [table.column(column)[:, 0] for column in _TREND_COLUMNS]
            fields["trends"] += (Trend._make([*texts, *series]),)
    return fields


def _read_terms(file: FitsFile) -> dict[str, FittedTerm]:
    own, found = {}, {}
    if table := file.get("JPC_OWN_TERM"):
        probes = table.column("PROBE").reshape(table.rows, -1, 16)
        cells = (_cells(table, x) for x in ("WHERE", "PRIOR", "SIZE"))
        own = dict(zip(map(unescape, table.strings("NAME")), map(OwnTerm, *cells, probes)))
    if table := file.get("JPC_TERM"):
        names = np.array(list(map(unescape, table.strings("NAME"))))
        series, frequency = [table.column(x.upper())[:, 0] for x in _SERIES], table.word("FREQ")
        for name in dict.fromkeys(names.tolist()):
            if name not in BY_NAME and name not in own:
                raise ValueError(f"there is no term {name!r}")
            values = [x[names == name] for x in series]
            found[name] = FittedTerm._make([*values, float(frequency), own.get(name)])
    return found


def _cells(table: Unit, column: str) -> list[Any]:
    """A column of one string or number a row, in Python's types."""
    if column in table and table.dtype[column].kind == "S":
        return table.strings(column)
    return _shaped(table, column)[:, 0].tolist()


def _shaped(table: Unit, column: str) -> np.ndarray:
    """A column with the type and dimensions that it was written with."""
    values = table.column(column).astype(table.dtype[column].base.newbyteorder("="))
    dimensions = table.word(f"TDIM{table.columns.index(column) + 1}").strip("()")
    shape = [int(size) for size in dimensions.split(",")[::-1]] if dimensions else [-1]
    return values.reshape(table.rows, *shape)
