"""Counts the programs that a user compiles over a dozen different nights, and prints Markdown."""

import logging
import tempfile
from pathlib import Path
from unittest.mock import patch

from harness import heading, row
from nights import Night

import jaxpolcal
from jaxpolcal.jobs.process import prepare_process

NIGHTS = {
    "24 sub-integrations": Night(),
    "A jump, and circular feeds": Night(jump=40, circular=True),
    "48, with bursts": Night(subintegrations=48, bursts=0.03),
    "36, and 40 channels": Night(subintegrations=36, channels=40),
    "96, with an ionosphere": Night(subintegrations=96, ionosphere=1),
    "70, with nulls": Night(subintegrations=70, nulling=0.3),
    "12 faint ones": Night(subintegrations=12, signal_to_noise=30),
    "24, with jitter": Night(jitter=0.03),
    "90, with single pulses": Night(subintegrations=90, pulses=4000, signal_to_noise=500),
    "24, with each channel's own changes": Night(channel_changes=0.03),
    "24, in two modes": Night(mode_depth=0.3),
    "60, with a poor ephemeris": Night(subintegrations=60, lag=0.05),
}


def main() -> None:
    prepare_process()
    logging.disable(logging.WARNING)
    from jaxpolcal.solver import programs

    heading("Night", "Programs compiled")
    with patch.object(programs, "_compile", wraps=programs._compile) as compiling:
        for name, night in NIGHTS.items():
            before = compiling.call_count
            with tempfile.TemporaryDirectory() as folder:
                jaxpolcal.solve(night.write(Path(folder)))
            row(name, compiling.call_count - before)
        row("All", compiling.call_count)


if __name__ == "__main__":
    main()
