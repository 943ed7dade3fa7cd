"""Pulsar observatories: where they are and how they are mounted."""

import re
from typing import NamedTuple

import numpy as np

from jaxpolcal.formats.scan import Scan
from jaxpolcal.observing.mounts import MOUNTS

_ELSEWHERE = 1e5  # metres from the named telescope, at which the parallactic angle is 1° out
_AT_THE_SITE = 100  # metres: a dish's own size, and less than that between neighbours
_OWN_CLOCKS = "jbdfb", "jbroach", "jbafb", "effix", "ncyobs", "nuppi"


class Site(NamedTuple):
    names: str  # separated by spaces; tempo2 and PINT know it by the first
    position: tuple[float, float, float]  # ITRF metres, as in the tempo2 and PINT site tables
    mount: str = "alt-az"


SITES: list[Site] = [
    Site("PKS Parkes Murriyang PK 7", (-4554231.5, 2816759.1, -3454036.3)),
    Site("GBT GreenBank GB 1", (882589.3, -4924872.4, 3943729.4)),
    Site("AO Arecibo 3", (2390487.1, -5564731.4, 1994720.6)),
    Site("VLA JVLA VL 6", (-1601192.0, -5041981.4, 3554871.4)),
    Site("MeerKAT MK m", (5109360.1, 2006852.6, -3238948.1)),
    Site(
        "JB Lovell Jodrell JodrellBank JBO JBDFB JBROACH JBAFB 8", (3822625.8, -154105.3, 5086486.3)
    ),
    Site("EFF Effelsberg EFFIX EF g", (4033947.1, 486990.9, 4900431.1)),
    Site("GMRT uGMRT GM r", (1657059.4, 5797913.1, 2073026.7)),
    Site("FAST FA k", (-1668557.0, 5506838.0, 2744934.0)),
    Site("SRT Sardinia SR z", (4865182.8, 791922.7, 4035137.2)),
    Site("SHAO Tianma TMRT SH s", (-2826712.0, 4679231.6, 3274665.7)),
    Site("UAO Nanshan Urumqi NS", (228310.7, 4631922.9, 4367064.1)),
    Site("ATCA Narrabri", (-4752329.7, 2790505.9, -3200483.7)),
    Site("TID43 Tidbinbilla DSS43", (-4460892.6, 2682358.9, -3674756.0)),
    Site("GS Goldstone DSS14", (-2353621.2, -4641341.5, 3677052.4)),
    Site("ATA HCRO", (-2524263.2, -4123529.8, 4147966.4)),
    Site("ARO Algonquin", (918091.6, -4346129.7, 4562012.9)),
    Site("WSRT Westerbork WS i", (3828445.7, 445223.6, 5064921.6), "equatorial"),
    Site("GB140 NRAO140 G1 a", (882872.6, -4924552.7, 3944154.9), "equatorial"),
    Site("GB853 G8 b", (882315.3, -4925191.4, 3943414.1), "equatorial"),
    Site("HART HartRAO Hartebeesthoek", (5085442.8, 2668263.5, -2768697.0), "equatorial"),
    Site("Hobart MtPleasant HO 4", (-3950078.0, 2522377.3, -4311667.5), "x-y"),
    Site("NCY Nancay NRT NCYOBS NUPPI NC f", (4324165.8, 165927.1, 4670132.8), "kraus"),
    Site("LOFAR LF t", (3826577.5, 461022.6, 5064892.5), "fixed-dipole"),
    Site("FR606 NenuFAR", (4323980.3, 165608.8, 4670302.7), "fixed-dipole"),
    Site("MWA MW u", (-2559454.1, 5095372.1, -2849057.2), "fixed-dipole"),
    Site("LWA1 LWA LW x", (-1602196.6, -5042313.5, 3553971.5), "fixed-dipole"),
    Site("LWASV LS", (-1531155.5, -5045324.3, 3579583.9), "fixed-dipole"),
    Site("CHIME CH y", (-2059166.3, -3621303.0, 4814304.1), "fixed-dipole"),
    Site("MO Molonglo MOST UTMOST e", (-4483311.6, 2648815.9, -3671909.3), "cylinder"),
]


def locate(archive: Scan) -> tuple[np.ndarray | None, str]:
    """The telescope's position, if it is known, and its mount."""
    telescope, antenna = archive.primary.word("TELESCOP"), archive.antenna
    site = find_site(telescope, antenna)
    if site and antenna is None and np.isfinite(site.position).all():
        antenna = np.array(site.position)
    if site and antenna is not None:
        antenna = _believed(archive, site, antenna)
    return antenna, archive.primary.word("MOUNT").lower() or (site.mount if site else "alt-az")


def _believed(archive: Scan, site: Site, antenna: np.ndarray) -> np.ndarray:
    """Several writers leave Green Bank in ANT_X, ANT_Y and ANT_Z, so the name wins. But an array
    of dipoles may have a station anywhere but at a known dish."""
    if not (distance := np.linalg.norm(antenna - np.array(site.position))) > _ELSEWHERE:
        return antenna
    telescope, there = archive.primary.word("TELESCOP"), find_site("", antenna)
    apart = f"ANT_X, ANT_Y and ANT_Z are {distance / 1000:.0f} km from TELESCOP = {telescope!r}"
    is_a_station = site.mount == "fixed-dipole" and (there is None or there.mount == site.mount)
    if is_a_station or archive.set_cards["PRIMARY"].keys() & {"ANT_X", "ANT_Y", "ANT_Z"}:
        archive.overrides.warn_once(
            f"{apart}, and are used; --set TELESCOP={telescope} uses the name instead"
        )
        return antenna
    archive.overrides.warn_once(f"{apart}, so the name is used; --set of ANT_X uses them instead")
    return np.array(site.position)


def warn_of_guesses(archive: Scan, mount: str) -> None:
    """Says what was assumed, where neither the header nor the user settles the mount."""
    primary, warn = archive.primary, archive.overrides.warn_once
    if primary.word("MOUNT") or "FD_MODE" in archive.set_cards["PRIMARY"]:
        return
    telescope = primary.word("TELESCOP")
    site = find_site(telescope, archive.antenna)
    if site is None:
        warn(
            f"TELESCOP = {telescope!r} is not a known observatory, so an alt-az mount is assumed. "
            f"--set MOUNT=NAME chooses among {', '.join(MOUNTS)}"
        )
    elif site.names.startswith("FAST"):
        warn(
            "FAST is assumed to turn its feed on the sky as an alt-az mount does, since FD_MODE is "
            "not CPA. If the receiver held its angle on the sky, use --set FD_MODE=CPA"
        )
    elif mount == "fixed-dipole":
        warn(
            f"{telescope} is assumed to have ideal dipoles along north and east, turned by the "
            "feed angle. --projection TABLE gives a beam model instead"
        )


def find_site(telescope: str, antenna: np.ndarray | None) -> Site | None:
    """The telescope of that name, or else the one that stands at that position."""
    name = re.sub(r"[^a-z0-9]", "", telescope.lower())
    if re.match(r"(de|se|uk|ie|pl|lv|fi)6\d\d", name):  # an international station
        return Site(telescope, (np.nan,) * 3, "fixed-dipole")
    for word in (name, *re.findall(r"[a-z]{4,}", telescope.lower())[:1]):  # as in "Parkes 64m"
        for site in SITES:
            if word in site.names.lower().split():
                return site
    for site in SITES:
        if antenna is not None and np.linalg.norm(antenna - site.position) < _AT_THE_SITE:
            return site
    return None


def timing_code(archive: Scan) -> str:
    """The site in a file of arrival times. Some backends have a code, and a clock, of their own."""
    telescope = archive.primary.word("TELESCOP")
    site, name = find_site(telescope, archive.antenna), "".join(telescope.lower().split())
    if site and name not in _OWN_CLOCKS:
        return site.names.split()[0].lower()
    if not name:
        raise archive.primary.error(f"names no telescope{archive.primary.remedy('TELESCOP')}")
    if not site:
        archive.overrides.warn_once(f"{telescope!r} is not a known site, and is written as it is")
    return name
