"""The `jaxpolcal` program: messages and exit codes."""

import logging
import shlex
import signal
import sys

from jaxpolcal.cli.commands import commands
from jaxpolcal.cli.common import SOME_SKIPPED
from jaxpolcal.errors import CalibrationError, SkippedFiles
from jaxpolcal.jobs.process import COMMAND, prepare_process


def _interrupt_on(*names: str) -> None:
    """As for Ctrl-C, so that partial outputs are removed when a scheduler ends the job or the
    terminal closes. A signal that is ignored, as under nohup, stays so."""
    for number in (getattr(signal, name) for name in names if hasattr(signal, name)):
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, signal.default_int_handler)


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # χ² and ° on a terminal that lacks them
            stream.reconfigure(errors="replace")
    logger = logging.getLogger("jaxpolcal")
    logger.setLevel(logging.INFO)
    logger.addHandler(logging.StreamHandler())
    prepare_process()
    COMMAND.set(shlex.join(["jaxpolcal", *sys.argv[1:]]))
    _interrupt_on("SIGTERM", "SIGHUP")
    try:
        commands(prog_name="jaxpolcal")
    except SkippedFiles as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(SOME_SKIPPED)
    except (CalibrationError, OSError) as error:
        sys.exit(f"error: {error}")
    except MemoryError:
        sys.exit("error: out of memory")
