"""The whole job, on a small simulated run."""

import logging
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from jaxpolcal.formats.archive import open_archive
from jaxpolcal.formats.authorship import SIMULATED, is_our_solution
from jaxpolcal.formats.fits import FitsFile
from jaxpolcal.formats.output import PathLike, check_outputs, staged
from jaxpolcal.jobs.apply import apply
from jaxpolcal.jobs.measure import measure
from jaxpolcal.jobs.solve import solve
from jaxpolcal.jobs.template import make_template
from jaxpolcal.jobs.toa import toa
from jaxpolcal.model.algebra import mueller
from jaxpolcal.observing.profiles import mean_profile
from jaxpolcal.report.figures import demo_figure
from jaxpolcal.report.page import write_report
from jaxpolcal.report.plot import save_figure, style
from jaxpolcal.simulation.simulate import simulate

log = logging.getLogger(__name__)


def _is_of_a_demo(solution: Path) -> bool:
    """If so, the picture and the report beside it are too."""
    return is_our_solution(solution) and FitsFile(solution).primary.word("OBSERVER") == SIMULATED


def _before_and_after(raw: list[Path], calibrated: list[Path], solution: Path) -> str:
    """Both are timed with a template of the calibrated files: the raw ones by total intensity."""
    lines = [f"{'':12}{'RM (truly 0)':>24}{'timing residuals':>20}"]
    logger = logging.getLogger("jaxpolcal")
    level = logger.level
    logger.setLevel(logging.ERROR)  # since it is known that the raw files are not calibrated
    try:
        with tempfile.TemporaryDirectory() as folder:
            standard = make_template(calibrated, Path(folder, "standard.fits"), denoise=True)
            for name, files, applied in [
                ("as recorded", raw, None),
                ("calibrated", calibrated, solution),
            ]:
                (row,) = measure(files, sum=True, solution=applied)
                found = f"{row['rm']:.2f} ± {row['rm_err']:.2f} rad/m²" if row["rm_err"] else "none"
                scatter = 1000 * np.std(toa(files, standard, scalar=files is raw)["residual"])
                lines.append(f"{name:12}{found:>24}{scatter:>17.0f} ns")
    finally:
        logger.setLevel(level)
    return "\n".join(lines)


def demo(
    folder: PathLike = "jaxpolcal-demo", *, overwrite: bool = False, progress: bool = False
) -> Path:
    """Simulates, solves, applies and measures a small run, and returns the path of its report."""
    raw, solution_path, picture = (Path(folder) / n for n in ("raw", "solution.fits", "demo.png"))
    options: dict[str, Any] = {"overwrite": overwrite, "progress": progress}
    outputs = [solution_path, picture, page := Path(folder) / "report.html"]
    check_outputs(outputs, overwrite, is_own=lambda _: _is_of_a_demo(solution_path))
    log.info(f"simulating eight hours of a pulsar, a diode and Hydra A in {raw}")
    truth = simulate(
        raw,
        bands=[1341],
        channels=64,
        subintegrations=32,
        bins=512,
        signal_to_noise=100,
        interference=0.03,
        **options,
    )
    (solution,) = solve(raw, solution_path, **options)
    log.info(f"\n{solution}\n")
    pulsar = sorted(raw.glob("*.ar"))
    calibrated = apply(solution_path, pulsar, Path(folder) / "calibrated", **options)
    log.info(f"wrote {len(calibrated)} files in {calibrated[0].parent}")

    found, true = (m / m[:, :1, :1] for m in (solution.mueller(), mueller(truth["jones"])))
    error = np.median(np.abs(found - true).max((1, 2))[solution.valid])
    log.info(f"largest error in the Mueller matrix, against the truth: {error:.1e} (median)")
    before, after = (mean_profile([open_archive(p) for p in ps]) for ps in (pulsar, calibrated))
    with style(), staged([picture], overwrite) as (draft,):
        save_figure(demo_figure(solution, truth, before, after), draft, "png")
    log.info(f"the fit beside the truth: {picture}")
    report = write_report(solution_path, page, overwrite=overwrite)
    log.info(f"\n{_before_and_after(pulsar, calibrated, solution_path)}\n")
    return report
