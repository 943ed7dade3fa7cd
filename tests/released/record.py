"""Records a release: its public interface, a file of each kind that it stores, and their content.

    PYTHONPATH=tests python tests/released/record.py tests/released/VERSION

Run it once, with the release itself installed. The tests then hold every later commit to the
record, so a folder that it has written is never written again.
"""

import dataclasses
import inspect
import json
import os
import shutil
import sys
from contextlib import suppress
from pathlib import Path
from unittest import mock

import numpy as np
import optax
from astropy.io import fits
from released.interface import describe_commands, describe_signature, flatten, public_attributes

import jaxpolcal

PULSAR = "night/1341MHz_psr010.ar"
MODEL = """import jax.numpy as jnp

from jaxpolcal import S1, Phenomenological, Response, boost, phenomenological


def response(p, at):
    return boost(S1, p["squint"] * jnp.cos(at.elevation)) @ phenomenological(p["feed"])


sag = Response(response, {"feed": Phenomenological(), "squint": 0.0}, name="sag")
"""


def write_table(night):
    """The brightest bin of one channel, against parallactic angle and without errors."""
    residuals = night.residuals
    rows = residuals.source[3] == night.sources.index("J0437-4715")
    columns = [np.degrees(residuals.parallactic_angle[3, rows]), *residuals.measured[3, rows].T]
    header = "parallactic_angle,I,Q,U,V"
    np.savetxt("table.csv", np.transpose(columns), "%.6g", ",", header=header, comments="")


def solve_everything():
    def solve(name, inputs, **options):
        (solutions[name],) = jaxpolcal.solve(inputs, f"{name}.fits", **options)

    solutions = {}
    solve("track", "night")
    solve("smoothed", "night", smooth=True)
    solve("diode", "night/1341MHz_cal3.cf")
    solve("hybrid", "night/1341MHz_cal3.cf", feed="track.fits")
    jaxpolcal.make_template("track.fits", "standard.fits")
    solve("template", PULSAR, template="standard.fits")
    write_table(solutions["track"])
    solve("table", "table.csv")
    Path("sag.py").write_text(MODEL)
    conditions = {"hold": {"diode.V": 0.03}, "prior": {"squint": (0.0, 0.01)}}
    solve("own-model", "night", model="sag.py:sag", **conditions)
    solve("wrong-hand", "night", cards={"FD_HAND": -1})
    solve("short", [f"night/1341MHz_psr00{k}.ar" for k in range(5)], drift="none")
    return solutions


def interrupt_a_batch():
    """The first run finishes, the second stops after two files, and the third never starts."""
    for name in "abc":
        shutil.copytree("night", f"runs/{name}")
    for path in Path("runs").glob("*/*"):
        os.utime(path, ns=(0, 0))  # a fingerprint includes the time, which git does not keep
    apply = jaxpolcal.apply

    def apply_and_stop(solutions, files, folder, **options):
        if folder.parent.name == "a":
            return apply(solutions, files, folder, **options)
        apply(solutions, files[:2], folder, **options)
        raise KeyboardInterrupt

    with (
        mock.patch.object(Path, "resolve", lambda path: path),  # keeps stored paths relative
        mock.patch.object(jaxpolcal, "apply", apply_and_stop),
        suppress(KeyboardInterrupt),
    ):
        jaxpolcal.batch("runs", "batch", drift="phi:3")
    shutil.rmtree("runs")


def calibrated(solution, **options):
    (path,) = jaxpolcal.apply(solution, PULSAR, "calibrated", overwrite=True, **options)
    (row,) = fits.getdata(path, "SUBINT", memmap=False)
    shutil.rmtree("calibrated")
    return row["DATA"] * row["DAT_SCL"].reshape(4, -1, 1) + row["DAT_OFFS"].reshape(4, -1, 1)


def record_content(solutions, scales):
    arrays, shown = {}, {}
    for name, solution in solutions.items():
        model = "sag.py:sag" if name == "own-model" else None
        loaded = jaxpolcal.load_solution(f"{name}.fits", model)
        arrays |= flatten(name, loaded)
        arrays[f"{name}/mueller()"] = loaded.mueller(loaded.epoch + np.array([-0.1, 0, 0.1]))
        if name != "table":
            cards = {"FD_HAND": solution.receiver.hand}
            arrays[f"{name}/apply()"] = calibrated(f"{name}.fits", model=model, cards=cards)
        page = jaxpolcal.write_report(loaded, "report.html")
        verdict = page.read_text("utf-8").split("<h1>")[1].split("</h1>")[0]
        page.unlink()
        shown[name] = {"show": jaxpolcal.show(f"{name}.fits"), "verdict": verdict}
    for name in scales:
        arrays |= flatten(name, jaxpolcal.load_flux_scale(f"{name}.fluxcal"))
        arrays[f"{name}/apply()"] = calibrated("track.fits", flux=f"{name}.fluxcal")
        shown[name] = {"show": jaxpolcal.show(f"{name}.fluxcal")}
    np.savez_compressed("content.npz", **arrays)
    Path("shown.json").write_text(json.dumps(shown, indent=1))


def record_interface(solution, scale, truth):
    exported = {name: getattr(jaxpolcal, name) for name in jaxpolcal.__all__}
    objective = jaxpolcal.Objective("table.csv")
    objective.minimize(optax.sgd(0.1), steps=1)
    examples = {
        "Solution": solution,
        "Solution.residuals": solution.residuals,
        "Solution.receiver": solution.receiver,
        "Solution.variations[0]": solution.variations[0],
        "FluxScale": scale,
        "Objective": objective,
        "Observations": jaxpolcal.Observations(None, None),
        "Response": jaxpolcal.Response(jaxpolcal.phenomenological, jaxpolcal.Phenomenological()),
        "SkippedFiles": jaxpolcal.SkippedFiles([]),
        "Status.OK": jaxpolcal.Status.OK,
        "check_derivatives()": jaxpolcal.check_derivatives(points=1),
    }
    functions = {name: x for name, x in exported.items() if callable(x)}
    del functions["Status"], functions["CalibrationError"]  # whose signatures are Python's
    for owner, example in examples.items():
        for name in public_attributes(example):
            if inspect.ismethod(method := getattr(example, name)):
                functions[f"{owner}.{name}"] = method
    options = jaxpolcal.solve.__globals__["Options"]
    interface = {
        "names": sorted(exported),
        "signatures": {name: describe_signature(x) for name, x in functions.items()},
        "options": dataclasses.asdict(options()),
        "attributes": {name: public_attributes(x) for name, x in examples.items()},
        "statuses": {status.name: status.value for status in jaxpolcal.Status},
        "truth": sorted(truth),
        "commands": describe_commands(),
    }
    Path("interface.json").write_text(json.dumps(interface, indent=1))


def main(folder):
    Path(folder).mkdir()
    os.chdir(folder)
    size = {"bands": [1341], "channels": 8, "subintegrations": 14, "bins": 64}
    truth = jaxpolcal.simulate("night", **size, signal_to_noise=300, aliasing=False, step=5)
    solutions = solve_everything()
    scales = {"flux": jaxpolcal.fluxcal("night", "flux.fluxcal")[0]}
    interrupt_a_batch()
    record_content(solutions, scales)
    record_interface(solutions["track"], scales["flux"], truth)


if __name__ == "__main__":
    main(sys.argv[1])
