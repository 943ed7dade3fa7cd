"""How a run is to be fitted. `solve` documents each option."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from jaxpolcal.errors import CalibrationError

if TYPE_CHECKING:
    from jaxpolcal.model.responses import Response

_PAPER_BINS = 65
_FLUXES = ("fitted", "invariant", "constant")


def words(option: str | Sequence[str] | None) -> list[str]:
    """An option given as a list, as one comma-separated string, or as both."""
    items = [option] if isinstance(option, str) else option or []
    return [word.strip() for item in items for word in item.split(",") if word.strip()]


@dataclass(frozen=True)
class Options:
    model: "str | Response | None" = None
    assume: str | Sequence[str] = ()
    drift: str | Sequence[str] | None = None
    paper: bool = False
    bins: int | Sequence[int] | None = None
    flux: str | None = None
    trim_edges: float | None = None
    hold: Mapping[str, Any] = field(default_factory=dict)
    tie: Mapping[str, str] = field(default_factory=dict)
    prior: Mapping[str, tuple[Any, Any]] = field(default_factory=dict)
    steps: str | float | Sequence[str | float] = ()
    template: Any = None
    each: bool = False
    feed: Any = None
    start: Any = None
    diode_after_feed: bool = False
    cards: Mapping[str, Any] | None = None
    parallactic_angle: str = "exact"
    ionosphere: Any = None
    device: str | None = None
    reject: bool | None = None
    smooth: bool = False

    def completed(self, archives: bool) -> "Options":
        """With the defaults that depend on other options, or on the input being `archives`."""
        flux = self.flux or ("invariant" if self.paper else "fitted")
        if flux not in _FLUXES:
            raise CalibrationError(f"unknown flux {flux!r}; there are: {', '.join(_FLUXES)}")
        if self.trim_edges is not None and not self.trim_edges >= 0:
            raise CalibrationError("--trim-edges cannot be negative")
        for name in ("bins", "template", "each", "diode_after_feed", "ionosphere"):
            if getattr(self, name) not in (None, False) and not archives:
                raise CalibrationError(f"--{name.replace('_', '-')} applies only to archives")
        if self.template and (self.bins is not None or flux == "invariant"):
            raise CalibrationError("a template is matched with all of the pulse, not with bins")
        binned = archives and self.bins is None and (self.paper or flux == "invariant")
        drift = self.drift or ("phi:3" if self.paper and archives else None)
        if flux == "invariant" and (self.reject or "auto" in words(self.drift)):
            raise CalibrationError("rejection and --drift auto need fitted or constant flux")
        reject = flux != "invariant" and not self.paper if self.reject is None else self.reject
        return replace(
            self, reject=reject, flux=flux, drift=drift, bins=_PAPER_BINS if binned else self.bins
        )
