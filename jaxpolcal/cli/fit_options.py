"""The flags that say how to fit."""

import click

from jaxpolcal.cli.common import pairs, several


def _bins(_: click.Context, __: click.Parameter, text: str | None) -> int | list[int] | None:
    try:
        if text is None or text.isdigit():
            return None if text is None else int(text)
        ranges = [[int(end) for end in word.split("-")] for word in text.split(",") if word]
        return [k for ends in ranges for k in range(ends[0], min(ends[-1], 2**20) + 1)]
    except ValueError:
        raise click.BadParameter("give a number, or a list such as 120,130-140") from None


def _prior(text: str) -> tuple[float, float]:
    mean, sigma = map(float, text.split(","))
    return mean, sigma


cards = pairs(
    "--set",
    "cards",
    "[PATTERN:]CARD=VALUE",
    str.strip,
    "Override a header card, in every observation or in those whose names match.",
)
reading_options = several(
    cards,
    click.option(
        "--parallactic-angle",
        type=click.Choice(["exact", "file", "psrchive"]),
        help="Compute it, take the file's PAR_ANG, or approximate it as PSRCHIVE does. [exact]",
    ),
    click.option(
        "--ionosphere",
        metavar="RM|FILE",
        help="Its rotation measure in rad/m^2, or a table with the columns mjd and rm.",
    ),
)
fit_options = several(
    click.option(
        "--model",
        metavar="NAME",
        help="phenomenological (the default), algebraic, single for an ideal feed, one of "
        "PSRCHIVE's such as bri00e19, or your own as FILE.py:NAME.",
    ),
    click.option(
        "--assume",
        metavar="NAME",
        multiple=True,
        help="What fixes the boost along V: candle-v, diode-v, equal-ellipticity, on-off-v or "
        "source-v[:SOURCE]. What fixes the rotation about V: receptor-angle, diode-angle or "
        "zero-phase. Repeat it for both. By default, the first of each that the data allow.",
    ),
    click.option(
        "--drift",
        metavar="NAME:ORDER|auto|none",
        multiple=True,
        help="A polynomial in time for gain, gamma or phi. "
        "The default, auto, chooses the orders and finds steps.",
    ),
    click.option(
        "--reject/--no-reject",
        default=None,
        help="Reject interference and weigh down noisy observations. On, but for --paper.",
    ),
    click.option("--smooth", is_flag=True, help="Let neighbouring channels inform each other."),
    click.option(
        "--step",
        "steps",
        metavar="[NAME@]MJD|diode",
        multiple=True,
        help="Let gain, gamma and phi, or the one named, jump at an MJD or at each diode "
        "observation. They always may between nights, unless this is none.",
    ),
    click.option(
        "--template", metavar="FILE", multiple=True, help="Match a calibrated standard profile."
    ),
    click.option("--feed", metavar="SOLUTION", help="Hold the feed at that of a stored solution."),
    click.option("--start", metavar="SOLUTION", help="Start from a stored solution."),
    click.option("--diode-after-feed", is_flag=True, help="The diode bypasses the feed."),
    click.option("--paper", is_flag=True, help="Follow section 5 of van Straten (2004)."),
    click.option(
        "--bins",
        metavar="N|LIST",
        callback=_bins,
        help="Fit N pulse longitudes, or those in a list such as 120,130-140. By default all of "
        "the pulse.",
    ),
    click.option(
        "--flux",
        type=click.Choice(["fitted", "invariant", "constant"]),
        help="What to do about the source's flux in each observation. [fitted]",
    ),
    click.option(
        "--trim-edges",
        metavar="MHZ",
        type=float,
        help="Leave this much out at each edge of a band. By default depolarized edges are found.",
    ),
    click.option(
        "--device", type=click.Choice(["cpu", "gpu"]), help="By default JAX's own choice."
    ),
    pairs("--hold", "hold", "NAME=VALUE", float, "Hold a parameter. Angles are in radians."),
    pairs("--tie", "tie", "NAME=OTHER", str.strip, "Keep a parameter equal to another."),
    pairs("--prior", "prior", "NAME=MEAN,SIGMA", _prior, "Give a parameter a Gaussian prior."),
)
