"""Each command passes its options to the public function of the same name."""

import click

import jaxpolcal
from jaxpolcal.cli import calibrating, inspecting, many_nights, measuring, trying
from jaxpolcal.cli.common import examples


@click.group(
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog=examples(
        "demo",
        "solve night/ -o solution.fits",
        "apply solution.fits night/*.ar -o calibrated/",
        "campaign year/ -o results/",
    ),
)
@click.version_option(jaxpolcal.__version__)
def commands() -> None:
    """Polarimetric calibration for radio astronomy."""


for module in (calibrating, many_nights, measuring, inspecting, trying):
    for command in vars(module).values():
        if isinstance(command, click.Command):
            commands.add_command(command)
