"""Writes docs/api.md from the package: `python tests/api_reference.py`."""

import dataclasses
import enum
import inspect
import re
import textwrap
from pathlib import Path

import jaxpolcal
from jaxpolcal.fitting.options import DECLARATIONS
from jaxpolcal.solution.record import FittedTerm
from jaxpolcal.workbench.derivatives import DerivativeCheck
from jaxpolcal.workbench.fit import Fitted
from jaxpolcal.workbench.measurements import Measurements, Series
from jaxpolcal.workbench.prepared import Prepared

PAGE = Path(__file__).parents[1] / "docs/api.md"
RETURNED = Prepared, Measurements, Series, Fitted, FittedTerm, DerivativeCheck
HEAD = """# API reference

Every name that `jaxpolcal` exports. `help()` gives each one's arguments and shapes. `**options` are
those of `solve`. `python tests/api_reference.py` writes this page.
"""


def signature(name, function):
    parameters = dict(inspect.signature(function).parameters)
    parameters.pop("self", None)
    shortened = name != "solve" and set(DECLARATIONS) <= set(parameters)
    kept = [
        x.replace(annotation=x.empty)
        for x in parameters.values()
        if not (shortened and x.name in DECLARATIONS)
    ]
    kept += [inspect.Parameter("options", inspect.Parameter.VAR_KEYWORD)] * shortened
    return f"`{name}{inspect.Signature(kept)}`".replace("<factory>", "{}")


def summary(item):
    return " ".join((inspect.getdoc(item) or "").split("\n\n")[0].split())


def members(kind):
    names = [x.name for x in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    names += getattr(kind, "_fields", ())
    names += re.findall(
        r"^    (\w+): ", (inspect.getdoc(kind) or "").partition("Attributes:")[2], re.M
    )
    ours = {
        name: member
        for base in kind.__mro__[::-1]
        if base.__module__.startswith("jaxpolcal")
        for name, member in vars(base).items()
        if name[0] != "_"
    }
    names += [name for name, member in ours.items() if isinstance(member, property | enum.Enum)]
    if names:
        yield "Attributes: " + ", ".join(f"`{name}`" for name in dict.fromkeys(names)) + "."
    for name, member in ours.items():
        if inspect.isfunction(member):
            yield f"{signature('.' + name, member)}: {summary(member)}"


def entry(name, item):
    if not callable(item):
        return [f"### {name}", "A Pauli matrix, (2, 2)."]
    built = not (inspect.isclass(item) and (item in RETURNED or issubclass(item, enum.Enum)))
    built &= name not in ("CalibrationError", "Solution", "FluxScale")
    parts = [f"### {name}", *[signature(name, item) for _ in range(built)], summary(item)]
    return parts + (list(members(item)) if inspect.isclass(item) else [])


def page():
    parts = ["## Exported"]
    for name in sorted(jaxpolcal.__all__, key=lambda name: (name.lower(), name)):
        parts += entry(name, getattr(jaxpolcal, name))
    parts.append("## Returned by those")
    for kind in RETURNED:
        parts += entry(kind.__name__, kind)
    wrapped = (textwrap.fill(x, 100, break_on_hyphens=False) for x in parts)
    return "\n".join([HEAD, "\n\n".join(wrapped), ""])


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
