"""Polarimetric calibration for radio astronomy, after van Straten (2004).

The names exported here are the public API. They load on first use, so that importing the package
neither imports JAX nor changes its configuration.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from jaxpolcal.calibration.apply import apply as apply
    from jaxpolcal.calibration.demo import demo as demo
    from jaxpolcal.calibration.simulate import simulate as simulate
    from jaxpolcal.calibration.solve import solve as solve
    from jaxpolcal.calibration.storage import load_solution as load_solution
    from jaxpolcal.errors import CalibrationError as CalibrationError
    from jaxpolcal.report.summary import show as show
    from jaxpolcal.solution import Solution as Solution
    from jaxpolcal.solution import Status as Status

_MODULES = {
    "CalibrationError": "errors",
    "Solution": "solution",
    "Status": "solution",
    "apply": "calibration.apply",
    "demo": "calibration.demo",
    "load_solution": "calibration.storage",
    "show": "report.summary",
    "simulate": "calibration.simulate",
    "solve": "calibration.solve",
}
__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'jaxpolcal' has no attribute {name!r}")
    return getattr(import_module(f"jaxpolcal.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
