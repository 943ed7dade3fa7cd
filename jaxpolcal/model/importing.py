"""Takes an object from a user's code, named as FILE.py:NAME or as package.module:NAME."""

import importlib
import re
import runpy
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from jaxpolcal.errors import CalibrationError

Kind = TypeVar("Kind")

_importing = threading.RLock()  # the runs of a batch share one copy of the code, and one sys.path


def names_code(text: str) -> bool:
    return bool(re.fullmatch(r".*\.py(:\w*)?|[\w.]+:\w*", text, re.DOTALL))


def imported(text: str, kind: type[Kind]) -> tuple[str, Kind]:
    """The variable's name and its value. The name may be left out where there is only one."""
    source, _, variable = (f"{text}:" if text.endswith(".py") else text).rpartition(":")
    if source.endswith(".py") and not Path(source).is_file():
        raise CalibrationError(f"{source}: no such file")
    try:
        with _importing:
            defined = _of_file(Path(source)) if source.endswith(".py") else _of_module(source)
    except Exception as error:
        raise CalibrationError(f"{source}: {type(error).__name__}: {error}") from error
    found = {name: value for name, value in defined.items() if isinstance(value, kind)}
    if not variable:
        variable = next(iter(found)) if len(found) == 1 else "NAME"
    if variable not in found:
        raise CalibrationError(
            f"{source}: has no {kind.__name__} called {variable}; it defines: "
            + (", ".join(found) or "none")
        )
    return variable, found[variable]


def _of_module(name: str) -> dict[str, Any]:
    _look_also_in(Path.cwd())  # as python -m does
    return vars(importlib.import_module(name))


def _of_file(path: Path) -> dict[str, Any]:
    folder = path.resolve().parent
    beside = tuple((x, x.stat().st_mtime_ns) for x in sorted(folder.glob("*.py")) if x.exists())
    return _run(folder / path.resolve().name, path.read_bytes(), beside)


@cache  # until it or a file beside it changes, since new functions would be compiled again
def _run(path: Path, *_: object) -> dict[str, Any]:
    with _importing_from(path.parent):
        return runpy.run_path(str(path))


@contextmanager
def _importing_from(folder: Path) -> Iterator[None]:
    """Its modules come first, as for a script. They are forgotten afterwards, so that neither an
    edit nor a namesake in another folder goes unseen."""
    before = set(sys.modules)
    sys.path.insert(0, str(folder))
    importlib.invalidate_caches()
    try:
        yield
    finally:
        sys.path.remove(str(folder))
        _look_also_in(folder)  # for an import inside a function
        for name in set(sys.modules) - before:
            file = Path(getattr(sys.modules[name], "__file__", None) or "")
            top = folder / name.partition(".")[0]
            beside = file == top.with_suffix(".py") or top in file.parents
            if beside and top.name != "jaxpolcal":
                del sys.modules[name]


def _look_also_in(folder: Path) -> None:
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
