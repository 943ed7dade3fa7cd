"""Web pages that need no other file."""

import base64
import io
from typing import Any, NamedTuple

import jinja2

from jaxpolcal import __version__
from jaxpolcal.report.plot import Drawing, sheet

_DPI = 180  # sharp at half the width of a laptop


class Picture(NamedTuple):
    caption: str
    png: str
    shows: Any  # the `Figure` that it is, or the finding that it is the trend of


def embedded(caption: str, drawing: Drawing, shows: Any = None, height: float = 0) -> Picture:
    figure = sheet([drawing])
    figure.set_figheight(height or figure.get_figheight())
    figure.savefig(stream := io.BytesIO(), format="png", dpi=_DPI)
    return Picture(caption, base64.b64encode(stream.getvalue()).decode(), shows)


def render(template: str, **values: Any) -> str:
    loader = jinja2.PackageLoader("jaxpolcal", "report")
    pages = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    return pages.get_template(template).render(version=__version__, **values)
