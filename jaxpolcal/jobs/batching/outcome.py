"""How far one run of a batch has got, as kept in its `outcome.json`."""

import hashlib
import json
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, NamedTuple

from jaxpolcal.errors import CalibrationError
from jaxpolcal.fitting.options import Options
from jaxpolcal.formats.output import staged
from jaxpolcal.model.names import ALIASES, model_name
from jaxpolcal.model.term import Term
from jaxpolcal.solution.opening import load_solution

# Options that the first release lacked, which count only if they are given.
_LATER = ("sky_rotation", "projection", "quasar", "terms")


class Job(NamedTuple):
    name: str
    folder: Path
    output: Path
    options: dict[str, Any]
    fingerprint: str
    redo: bool  # whether to solve it again, however far it had got
    record: Path  # where its outcome is kept


class Outcome(NamedTuple):
    run: str
    outcome: Literal["solved", "ok", "incomplete", "failed"]  # "solved" is not yet applied
    message: str
    bands: Sequence[dict[str, Any]] = ()  # the medians of each
    fingerprint: str = ""
    solutions: Sequence[str] = ()  # paths within the run's output, as are the next
    calibrated: Sequence[str] = ()
    digests: Mapping[str, str] = {}  # of those files; empty for one that is yet to be written


def failure(name: str, error: Exception) -> Outcome:
    kind = "" if isinstance(error, CalibrationError | OSError) else f"{type(error).__name__}: "
    return Outcome(name, "failed", f"{kind}{error}")


def save_outcome(job: Job, outcome: Outcome) -> None:
    with staged([job.record], overwrite=True) as (draft,):
        draft.write_text(json.dumps(outcome._asdict(), indent=1))


def stored_outcome(job: Job) -> Outcome | None:
    try:
        outcome = Outcome(**json.loads(job.record.read_text()))
        names = [*outcome.solutions, *outcome.calibrated, *outcome.digests.values()]
    except (OSError, ValueError, TypeError, AttributeError):
        return None
    return outcome if all(isinstance(name, str) for name in names) else None


def earlier_outcome(job: Job) -> Outcome | None:
    """How far an earlier attempt got, if it had the same inputs and its solutions are there."""

    def are_there(names: Sequence[str]) -> bool:
        return all((job.output / name).exists() for name in names)

    outcome = None if job.redo else stored_outcome(job)
    if not (outcome and outcome.fingerprint == job.fingerprint and are_there(outcome.solutions)):
        return None
    if not _in_the_same_model(job, outcome):
        return None
    return outcome if are_there(outcome.calibrated) else outcome._replace(outcome="solved")


def _in_the_same_model(job: Job, outcome: Outcome) -> bool:
    """A fingerprint cannot hold a model's code, but a solution knows its own."""
    model, terms = job.options.get("model"), job.options.get("terms")
    if not terms and (model is None or (isinstance(model, str) and model_name(model) in ALIASES)):
        return True
    try:
        for name in outcome.solutions:
            load_solution(job.output / name, model, terms=terms)
    except CalibrationError:
        return False
    return True


def fingerprint(files: Path | Iterable[Path], options: Mapping[str, Any]) -> str:
    """A digest that changes with the files or their folder's, the options, or a file that an option
    names. Stored outcomes hold it, so it must stay the same from one release to the next."""
    try:
        paths = sorted(files.iterdir() if isinstance(files, Path) else files)
        stamps = [_stamp(path) for path in paths if path.is_file()]
    except OSError:
        stamps = []
    settings = vars(replace(Options(**options), device=None))
    settings = {k: x for k, x in settings.items() if k not in _LATER or x is not None}
    text = json.dumps([stamps, _plain(settings)], sort_keys=True, default=str)
    return hashlib.sha256(text.encode()).hexdigest()


def _stamp(path: Path) -> tuple[str, int, int]:
    return path.name, path.stat().st_size, path.stat().st_mtime_ns


def file_named(text: str) -> Path:
    """The path in an option's value, which for a model is followed by a variable's name."""
    return Path(text.rpartition(":")[0] if ".py:" in text else text)


def absolute(name: str, value: Any) -> Any:
    """An option with its paths made absolute, since workers have their own working directories."""
    if name in ("template", "terms", "ionosphere") and isinstance(value, tuple | list):
        return [absolute(name, item) for item in value]
    if not isinstance(value, str | os.PathLike):
        return value
    maybe_a_file = name in ("model", "terms", "ionosphere", "quasar")
    if name in ("template", "feed", "start", "projection") or (
        maybe_a_file and file_named(str(value)).exists()
    ):
        return str(Path(value).absolute())
    return value


def _plain(value: Any) -> Any:
    """An option's value in JSON's types."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, str):
        path = file_named(value)
        return value, _stamp(path) if path.is_absolute() and path.is_file() else False
    if isinstance(value, Term):
        return value.name, value.where, repr(value.prior)
    if shared := getattr(value, "shared", ()):  # of a Response
        return value.names, shared
    numbers = getattr(value, "values", value)  # of a Solution, or an array itself
    return numbers.tolist() if hasattr(numbers, "tolist") else getattr(value, "names", value)
