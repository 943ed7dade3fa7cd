"""Measures arrival times."""

import logging
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from numbers import Integral
from pathlib import Path
from typing import Any, Literal

from astropy.table import Table

from jaxpolcal.errors import CalibrationError, SkippedFiles, finish
from jaxpolcal.formats.archive import Archive, open_archive
from jaxpolcal.formats.output import PathLike, as_paths, check_outputs, staged
from jaxpolcal.formats.overrides import make_overrides
from jaxpolcal.formats.tim import tim_text
from jaxpolcal.jobs.batching.tables import make_table
from jaxpolcal.jobs.calibrated import open_pulses, warn_of_raw
from jaxpolcal.observing.cells import parts_of
from jaxpolcal.observing.inputs import checked
from jaxpolcal.observing.sites import timing_code
from jaxpolcal.observing.template import same_pulsar
from jaxpolcal.parallel import in_parallel
from jaxpolcal.pulses.arrivals import Arrival, Method, arrival_rows, match_rows
from jaxpolcal.pulses.standard import Standard

log = logging.getLogger(__name__)

_TEXTS = "file", "source", "site"
_COLUMNS = ["file", "source", "subint", "subband", "site", "frequency", "day", "seconds", "error"]
_COLUMNS += ["radiometer_error", "residual", "snr", "gof"]
_WIDEBAND = ["dm", "dm_err", "rm", "rm_change", "rm_err"]


def toa(
    files: PathLike | Sequence[PathLike],
    template: PathLike,
    output: PathLike | None = None,
    *,
    scalar: bool = False,
    wideband: bool = False,
    subbands: int = 1,
    join: int | Literal["all"] = 1,
    cards: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Table:
    """Matches each sub-integration with a template, and returns a table of arrival times.

    A time is an MJD `day` and the `seconds` after it, at the site and at `frequency` MHz. Its
    errors are in µs, as is its `residual` from the file's own predictor.

    Args:
        files: Archives that at least a diode has calibrated, or folders of them.
        template: A calibrated archive of the same pulsar, in any number of channels.
        output: A file for tempo2 or PINT.
        scalar: Whether to use total intensity alone, as is done if that is all that there is.
        wideband: Whether to fit DM too, and to report RM.
        subbands: How many to time apart.
        join: How many of a file's sub-integrations to add up for each time.
        cards: Header cards of the files to override, as for `solve`.
        overwrite: Whether `output` may replace a file.
        progress: Whether to show a progress bar on a terminal.
    """
    for name, count in [("subbands", subbands), ("join", 1 if join == "all" else join)]:
        if not (isinstance(count, Integral) and count >= 1):
            raise CalibrationError(f"--{name} is a count from 1, and cannot be {count!r}")
    errors: list[CalibrationError] = []
    opened = open_pulses(as_paths(files), make_overrides(cards), errors)
    standard = checked(open_archive(Path(template)))
    named = {x.resolve() for x in as_paths(files)}
    archives = [
        x for x in opened if isinstance(x, Archive) and _is_wanted(x, standard, opened, named)
    ]
    targets, inputs = [Path(output)] if output else [], [standard.path, *(x.path for x in opened)]
    check_outputs(targets, overwrite, inputs)
    if not scalar and standard.polarizations == 4:
        warn_of_raw(archives, "A large differential phase or a swapped feed can defeat the match")
    standards = cache(lambda polarized: Standard(standard, polarized))

    tasks = []
    for archive in archives:
        try:
            polarized = not scalar and archive.polarizations == standard.polarizations == 4
            method = _checked(archive, Method(polarized, wideband, int(subbands)))
        except CalibrationError as error:
            errors.append(error)
            continue
        tasks += [(archive, x, standards(polarized), method) for x in _groups(archive, join)]
    results = in_parallel(lambda x: _matched(*x), tasks, "matching", progress)
    arrivals = _kept([task[0] for task in tasks], list(results), errors)
    rows = [*arrival_rows(arrivals, standard, wideband)]
    rows = [row | _flags(x.archive, standard) for row, x in zip(rows, arrivals)]
    if not rows:
        finish([], errors)
    with staged(targets, overwrite, inputs) as drafts:
        for draft in drafts:
            draft.write_text(tim_text(rows), "ascii")
    table = make_table(rows, _COLUMNS + _WIDEBAND * wideband, _TEXTS)
    if errors:
        raise SkippedFiles(errors, table)
    return table


def _is_wanted(archive: Archive, template: Archive, others: Sequence, named: set[Path]) -> bool:
    """A folder may hold the template too, and other pulsars."""
    path, same = archive.path.resolve(), same_pulsar(archive.source, template.source)
    if path not in named and path == template.path.resolve():
        return False
    if not same and any(same_pulsar(x.source, template.source) for x in others):
        archive.overrides.warn_once(f"passed over {archive.source}: the template is of another")
        return False
    if not same:
        archive.overrides.warn_once(
            f"{archive.source} is timed with a template of {template.source}"
        )
    return True


def _checked(archive: Archive, method: Method) -> Method:
    if archive.channels < method.subbands * (1 + method.wideband):
        wanted = f"{method.subbands} sub-band(s)" + " that each give a DM" * method.wideband
        raise archive.table.error(f"its {archive.channels} channel(s) are too few for {wanted}")
    if not (archive.spin.period > 0).all():
        remedy = archive.table.remedy("PERIOD", "SECONDS")
        raise archive.table.error(f"the pulse period is unknown{remedy}")
    _ = timing_code(archive), archive.epochs  # which may fail too
    return method


def _groups(archive: Archive, join: int | str) -> Iterator[list[range]]:
    """The rows of each arrival time, in lists that are read at once."""
    rows = range(archive.table.rows)
    size = len(rows) if isinstance(join, str) else int(join)
    groups = [rows[k : k + size] for k in rows[::size]]
    step = next(parts_of(archive)).table.rows if size == 1 else 1
    return (groups[k : k + step] for k in range(0, len(groups), step))


def _matched(*task: Any) -> list[Arrival | str] | CalibrationError:
    try:
        return match_rows(*task)
    except CalibrationError as error:
        return error


def _kept(archives: Sequence[Archive], results: Sequence, errors: list) -> list[Arrival]:
    """A pulse that is not there is no fault of its file."""
    failed = {x: found for x, found in zip(archives, results) if isinstance(found, Exception)}
    arrivals, reasons = [], {x: Counter[str]() for x in archives if x not in failed}
    for archive, found in zip(archives, results):
        if archive not in failed:
            arrivals += [x for x in found if isinstance(x, Arrival)]
            reasons[archive].update(x for x in found if isinstance(x, str))
    for archive, counts in reasons.items():
        for reason, count in counts.items():
            log.warning(f"{archive.path}: {count} arrival time(s) left out: {reason}")
    errors += failed.values()
    if not (arrivals or errors):
        first = next((reason for x in reasons.values() for reason in x), "none is of that pulsar")
        errors.append(CalibrationError(f"no arrival time was measured: {first}"))
    return arrivals


def _flags(archive: Archive, template: Archive) -> dict[str, Any]:
    frontend, backend = map(archive.primary.word, ("FRONTEND", "BACKEND"))
    return {
        "site": timing_code(archive),
        "frontend": frontend,
        "backend": backend,
        "system": "_".join(filter(None, [frontend, backend])),
        "template": template.path.name,
        "bins": archive.bins,
    }
