"""The options of a fit, declared once. Signatures, docstrings and flags all come from here.

Importing this imports neither JAX nor NumPy, so that `--help` is quick.
"""

import difflib
import inspect
import operator
import os
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import wraps
from typing import (
    TYPE_CHECKING,
    Any,
    Literal,
    NamedTuple,
    TypeAlias,
    TypedDict,
    TypeVar,
    cast,
    get_args,
)

from jaxpolcal.errors import CalibrationError, UnknownOption

if TYPE_CHECKING:
    from jaxpolcal.model.responses import Response
    from jaxpolcal.model.term import Term
    from jaxpolcal.solution.solution import Solution

Function = TypeVar("Function", bound=Callable[..., Any])
File = str | os.PathLike[str]
Flux = Literal["fitted", "invariant", "constant"]
Angle = Literal["exact", "file", "psrchive"]
Device = Literal["cpu", "gpu"]
Terms: TypeAlias = "Term | str | Sequence[Term | str] | None"
Solutions: TypeAlias = "Solution | Sequence[Solution] | File | None"

_PAPER_BINS = 65  # as in its section 5
_FLUXES = get_args(Flux)
_LAST_BIN = 2**20  # beyond any archive's, so that a mistyped range takes no memory
# The options that `apply` has too.
OVERRIDING = ("cards", "parallactic_angle", "ionosphere", "projection", "quasar")
_ONLY_FOR_ARCHIVES = ("bins", "template", "each", "diode_after_feed", *OVERRIDING[2:])


class Declaration(NamedTuple):
    """What an option means, and how it is written on the command line."""

    help: str
    metavar: str | None = None  # of its value, which is KEY=VALUE for a mapping. A switch has none
    choices: tuple[str, ...] = ()
    read: Callable[[str], Any] = str  # a value from its text
    repeated: bool = False
    flag: str | None = None  # if it is not the option's own name


def _option(default: Any, *arguments: Any, **keywords: Any) -> Any:
    metadata = {"declaration": Declaration(*arguments, **keywords)}
    if default == {}:
        return field(default_factory=dict, metadata=metadata)
    return field(default=default, metadata=metadata)


def _read_bins(text: str) -> int | list[int]:
    if text.isdigit():
        return int(text)
    ranges = [[int(end) for end in word.split("-")] for word in text.split(",") if word]
    return [k for ends in ranges for k in range(ends[0], min(ends[-1], _LAST_BIN) + 1)]


def _whole_numbers(bins: Any) -> int | list[int]:
    try:
        if isinstance(bins, Iterable) and getattr(bins, "shape", None) != ():
            return list(map(operator.index, bins))
        return operator.index(bins)
    except TypeError:
        raise CalibrationError(
            f"bins is a count or a list of whole numbers, not {bins!r}"
        ) from None


def _read_prior(text: str) -> tuple[float, float]:
    mean, sigma = map(float, text.split(","))
    return mean, sigma


@dataclass(frozen=True)
class Options:
    model: "str | Response | None" = _option(
        None,
        "phenomenological (eq. 18, the default), algebraic (eq. 13), single for an ideal feed, one "
        "of PSRCHIVE's such as bri00e19, or your own as FILE.py:NAME, MODULE:NAME or a "
        "Response.",
        "NAME",
    )
    assume: str | Sequence[str] = _option(
        (),
        "What fixes the boost along V: on-off-v, candle-v, diode-v, equal-ellipticity or "
        "source-v[:SOURCE]. What fixes the rotation about V: receptor-angle, diode-angle or "
        "zero-phase. Give one of each. By default, the first of each that the data allow.",
        "NAME",
        repeated=True,
    )
    drift: str | Sequence[str] | None = _option(
        None,
        "Polynomials in time for gain, gamma or phi, as in phi:3 or gain:1,gamma:2, or none. The "
        "default, auto, finds drift, wander, cycles and steps.",
        "NAME:ORDER|auto|none",
        repeated=True,
    )
    steps: str | float | Sequence[str | float] = _option(
        (),
        "When gain, gamma and phi jump: at an MJD, or at each diode observation. phi@diode moves "
        "only the one. They always may between nights, unless this is none.",
        "[NAME@]MJD|diode",
        repeated=True,
        flag="--step",
    )
    reject: bool | None = _option(
        None,
        "Reject interference and weigh down noisy observations. On, but for the paper's method.",
        flag="--reject/--no-reject",
    )
    sky_rotation: bool | None = _option(
        None,
        "Measure how the ionosphere, or a fault in the geometry, turns the source in each "
        "sub-integration. On, but for the paper's method.",
        flag="--sky-rotation/--no-sky-rotation",
    )
    smooth: bool = _option(
        False, "Let neighbouring channels inform each other, and fill those that are flagged."
    )
    template: File | Sequence[File] | None = _option(
        None, "A calibrated archive to match, for each pulsar.", "FILE", repeated=True
    )
    each: bool = _option(False, "Solve each file alone. The output is then a folder.")
    feed: Solutions = _option(None, "Hold the feed at that of a solution.", "SOLUTION")
    start: Solutions = _option(None, "Start from a solution.", "SOLUTION")
    diode_after_feed: bool = _option(
        False, "The diode is injected between the feed and the amplifiers."
    )
    paper: bool = _option(
        False, "Follow section 5 of van Straten (2004): 65 bins, invariant flux, a cubic in phi."
    )
    bins: int | Sequence[int] | None = _option(
        None,
        "How many pulse longitudes to fit, or a list of them such as 120,130-140. By default all "
        "of the pulse.",
        "N|LIST",
        read=_read_bins,
    )
    flux: Flux | None = _option(
        None,
        "Whether a source's flux is fitted in each observation (the default), divided out by the "
        "invariant interval, or constant.",
        choices=_FLUXES,
    )
    trim_edges: float | None = _option(
        None,
        "MHz to leave out at each edge of a band. By default depolarized edges are found.",
        "MHZ",
        read=float,
    )
    hold: Mapping[str, Any] = _option(
        {},
        "Parameters or branches of a model to hold, each with its value. Angles are radians.",
        "NAME=VALUE",
        read=float,
    )
    tie: Mapping[str, str] = _option(
        {}, "Parameters to keep equal to others.", "NAME=OTHER", read=str.strip
    )
    prior: Mapping[str, tuple[Any, Any]] = _option(
        {},
        "Gaussian priors on parameters or branches, each a mean and a sigma.",
        "NAME=MEAN,SIGMA",
        read=_read_prior,
    )
    cards: Mapping[str, Any] | None = _option(
        None,
        "Header cards to override, in every observation or, as in cal*.ar:OBS_MODE, in those whose "
        "names match.",
        "[PATTERN:]CARD=VALUE",
        read=str.strip,
        flag="--set",
    )
    parallactic_angle: Angle = _option(
        "exact",
        "Whether it is exact (the default), the file's own PAR_ANG, or PSRCHIVE's approximation.",
        choices=get_args(Angle),
    )
    ionosphere: float | File | Sequence[File] | None = _option(
        None,
        "Its rotation measure in rad/m^2, a table with the columns mjd and rm, or IONEX maps or "
        "a folder of them. Its change during a track is measured from there.",
        "RM|FILE",
        repeated=True,
    )
    projection: File | None = _option(
        None,
        "A beam model, as a table of Jones matrices, in place of the mount's own projection.",
        "TABLE",
    )
    quasar: File | Sequence[float] | None = _option(
        None,
        "What was observed on and off in place of a diode: 3C286, 3C138 or 3C48, which are known "
        "by their headers too; FRACTION,DEGREES,RM; or a table of frequency, fraction and angle.",
        "NAME|NUMBERS|TABLE",
    )
    device: Device | None = _option(
        None,
        "Where to fit: on all local devices of that kind. By default JAX's own choice.",
        choices=get_args(Device),
    )
    terms: Terms = _option(
        None,
        "Terms of your own to add to the built-in ones: FILE.py:NAME, MODULE:NAME or a Term.",
        "FILE.py:NAME",
        repeated=True,
        flag="--term",
    )

    def __post_init__(self) -> None:
        if self.bins is not None:  # which may be NumPy's integers
            object.__setattr__(self, "bins", _whole_numbers(self.bins))

    def completed(self, archives: bool) -> "Options":
        """These options with the defaults that depend on others, or on the input being archives."""
        flux = self.flux or ("invariant" if self.paper else "fitted")
        invariant = flux == "invariant"
        if flux not in _FLUXES:
            raise CalibrationError(f"unknown flux {flux!r}; there are: {', '.join(_FLUXES)}")
        if isinstance(self.projection, bool):
            raise CalibrationError(
                "a fit needs a projection; one that does not turn is MOUNT=equatorial"
            )
        if self.trim_edges is not None and not self.trim_edges >= 0:
            raise CalibrationError("--trim-edges cannot be negative")
        for name in _ONLY_FOR_ARCHIVES:
            if not archives and getattr(self, name) not in (None, False):
                raise CalibrationError(f"--{name.replace('_', '-')} applies only to archives")
        if self.template and (self.bins is not None or invariant):
            raise CalibrationError("a template is matched with all of the pulse, not with bins")
        if invariant and (self.reject or "auto" in words(self.drift)):
            raise CalibrationError("rejection and --drift auto need fitted or constant flux")
        if invariant and self.sky_rotation:
            raise CalibrationError("--sky-rotation needs fitted or constant flux")
        if invariant and self.terms:
            raise CalibrationError("a term of your own needs fitted or constant flux")
        as_the_paper = self.paper or invariant
        return replace(
            self,
            flux=flux,
            reject=not as_the_paper if self.reject is None else self.reject,
            sky_rotation=not as_the_paper if self.sky_rotation is None else self.sky_rotation,
            drift=self.drift or ("phi:3" if self.paper and archives else None),
            bins=_PAPER_BINS if archives and as_the_paper and self.bins is None else self.bins,
        )


class Keywords(TypedDict, total=False):
    """The same options, in the one form that editors and type checkers read from `**options`."""

    model: "str | Response | None"
    assume: str | Sequence[str]
    drift: str | Sequence[str] | None
    steps: str | float | Sequence[str | float]
    reject: bool | None
    sky_rotation: bool | None
    smooth: bool
    template: File | Sequence[File] | None
    each: bool
    feed: Solutions
    start: Solutions
    diode_after_feed: bool
    paper: bool
    bins: int | Sequence[int] | None
    flux: Flux | None
    trim_edges: float | None
    hold: Mapping[str, Any]
    tie: Mapping[str, str]
    prior: Mapping[str, tuple[Any, Any]]
    cards: Mapping[str, Any] | None
    parallactic_angle: Angle
    ionosphere: float | File | Sequence[File] | None
    projection: File | None
    quasar: File | Sequence[float] | None
    device: Device | None
    terms: Terms


DECLARATIONS: dict[str, Declaration] = {x.name: x.metadata["declaration"] for x in fields(Options)}


def takes_options(function: Function) -> Function:
    """Spells out a function's `**options` in its signature and docstring, and answers a keyword
    that it lacks with the nearest that it has."""
    signature, defaults = inspect.signature(function), Options()
    own = [x for x in signature.parameters.values() if x.kind is not x.VAR_KEYWORD]
    keyword = inspect.Parameter.KEYWORD_ONLY
    added = [
        inspect.Parameter(x.name, keyword, default=getattr(defaults, x.name), annotation=x.type)
        for x in fields(Options)
    ]
    signature = signature.replace(parameters=[*own, *added])

    @wraps(function)
    def checked(*arguments: Any, **keywords: Any) -> Any:
        for name in keywords:
            if name not in signature.parameters:
                (nearest,) = difflib.get_close_matches(name, signature.parameters, 1, cutoff=0)
                raise UnknownOption(f"there is no option {name!r}; did you mean {nearest!r}?")
        return function(*arguments, **keywords)

    entries = (
        textwrap.fill(f"{name}: {x.help}", 96, initial_indent=" " * 4, subsequent_indent=" " * 8)
        for name, x in DECLARATIONS.items()
    )
    checked.__doc__ = "\n".join([inspect.getdoc(function) or "", "", "Keyword Args:", *entries])
    checked.__annotations__ = {
        **{name: x for name, x in function.__annotations__.items() if name != "options"},
        **{x.name: x.annotation for x in added},
    }
    vars(checked)["__signature__"] = signature
    return cast(Function, checked)


def words(option: str | Sequence[str] | None) -> list[str]:
    """The words of an option given as a list, as one comma-separated string, or as both."""
    items = [option] if isinstance(option, str) else option or []
    return [word.strip() for item in items for word in item.split(",") if word.strip()]
