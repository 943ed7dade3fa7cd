"""Records a release: its public interface, a file of each kind that it stores, and their content.

    PYTHONPATH=tests python tests/released/record.py tests/released/VERSION [--brief]

Run it once, with the release itself installed. The tests then hold every later commit to the
record, so a folder that it has written is never written again. With `--brief` it records only a few
solutions, which needs less of the release. To record an earlier commit, put a checkout of it first
on PYTHONPATH.

| Folder        | Commit  | Solution file |
| 0.1.0         | 6b5e34f | version 1     |
| 0.1.0-eb1f6ca | eb1f6ca | version 2     |
| 0.1.0-4c2b70d | 4c2b70d | version 3     |
"""

import argparse
import dataclasses
import inspect
import json
import os
import shutil
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

import numpy as np
from released.interface import (
    HERE,
    PULSAR,
    calibrated,
    describe_commands,
    describe_signature,
    flatten,
    make_examples,
    model_of,
    public_attributes,
    records,
)
from support import each, profiles, set_profiles

import jaxpolcal
from jaxpolcal.fitting.options import Options

NIGHT = {
    **{"bands": [1341], "channels": 8, "subintegrations": 14, "bins": 64},
    **{"signal_to_noise": 300, "aliasing": False},
}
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


def null_beside_the_step(row, values, random):
    if row not in (8, 9):
        return values
    quiet = values[..., np.argsort(values[0, :2].sum((0, 1)))[:24]]
    noise = quiet.std(-1, keepdims=True) * random.standard_normal(values.shape)
    return quiet.mean(-1, keepdims=True) + noise


def switch_mode(row, values, _):
    """In the middle of the track, the pulse has an echo."""
    pulse = values - np.median(values, -1, keepdims=True)
    return values + 0.3 * (4 <= row < 10) * np.roll(pulse, 5, -1)


def lose_cross_products(_, values, __):
    return values * np.array([1, 1, 0.97, 0.97])[:, None, None]


# The simulator's settings, any change to each pulsar file, and the files that are kept to apply to.
SKIES = {
    "ionosphere": ({"bands": [800], "ionosphere": [0, 1, 1], "step": 60}, None, (0, 13)),
    "clock": ({"clock": 15}, None, (0, 13)),
    "resets": ({"resets": True, "circular": True, "aliasing": True}, None, (0, 13)),
    "nulls": ({"step": 60}, null_beside_the_step, (7, 8, 9, 10)),
    "modes": ({}, switch_mode, (6,)),
    "pattern": ({}, lose_cross_products, (13,)),
}


def solve_sky(name):
    """Returns the raw files that are kept."""
    settings, change, rows = SKIES[name]
    folder = Path(name)
    jaxpolcal.simulate(folder, **NIGHT | settings)
    if change:
        random = np.random.default_rng(0)
        for row, units in enumerate(each(folder, "*.ar")):
            set_profiles(units, change(row, profiles(units), random))
    jaxpolcal.solve(folder, f"{name}.fits")
    kept = [sorted(folder.glob("*.ar"))[row] for row in rows]
    for path in set(folder.iterdir()) - set(kept):
        path.unlink()
    return [path.as_posix() for path in kept]


def solve_the_night(brief):
    """Returns the raw files to apply each solution to."""

    def solve(name, inputs, **options):
        applied[name] = [] if name == "table" else [PULSAR]
        return jaxpolcal.solve(inputs, f"{name}.fits", **options)[0]

    applied = {}
    track = solve("track", "night")
    Path("sag.py").write_text(MODEL)
    conditions = {"hold": {"diode.V": 0.03}, "prior": {"squint": (0.0, 0.01)}}
    solve("own-model", "night", model="sag.py:sag", **conditions)
    if brief:
        for path in set(Path("night").iterdir()) - {Path(PULSAR)}:
            path.unlink()
        return applied
    solve("smoothed", "night", smooth=True)
    solve("diode", "night/1341MHz_cal3.cf")
    solve("hybrid", "night/1341MHz_cal3.cf", feed="track.fits")
    jaxpolcal.make_template("track.fits", "standard.fits")
    solve("template", PULSAR, template="standard.fits")
    write_table(track)
    solve("table", "table.csv")
    solve("wrong-hand", "night", cards={"FD_HAND": -1})
    solve("short", [f"night/1341MHz_psr00{k}.ar" for k in range(5)], drift="none")
    return applied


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
        mock.patch("jaxpolcal.jobs.apply.apply", apply_and_stop),
        suppress(KeyboardInterrupt),
    ):
        jaxpolcal.batch("runs", "batch", drift="phi:3")
        raise RuntimeError("the batch ran to its end: it no longer calls the patched `apply`")
    shutil.rmtree("runs")


def record_applied(name, solution, files, **options):
    with TemporaryDirectory() as output:
        values, weights = calibrated(solution, files, output, **options)
    return {f"{name}/apply()": values.astype("f4"), f"{name}/weights()": weights}


def record_content(applied, brief):
    arrays, shown = {}, {}
    for name, files in applied.items():
        model = model_of(".", name)
        loaded = jaxpolcal.load_solution(f"{name}.fits", model)
        arrays |= flatten(name, loaded)
        arrays[f"{name}/times()"] = times = loaded.epoch + np.linspace(-0.2, 0.2, 9)
        arrays[f"{name}/mueller()"] = loaded.mueller(times)
        if files:
            cards = {"FD_HAND": loaded.receiver.hand}
            arrays |= record_applied(name, f"{name}.fits", files, model=model, cards=cards)
        page = jaxpolcal.write_report(loaded, "report.html")
        verdict = page.read_text("utf-8").split("<h1>")[1].split("</h1>")[0]
        page.unlink()
        shown[name] = {"show": jaxpolcal.show(f"{name}.fits"), "verdict": verdict, "files": files}
    if not brief:
        jaxpolcal.fluxcal("night", "flux.fluxcal")
        arrays |= flatten("flux", jaxpolcal.load_flux_scale("flux.fluxcal"))
        arrays |= record_applied("flux", "track.fits", PULSAR, flux="flux.fluxcal")
        shown["flux"] = {"show": jaxpolcal.show("flux.fluxcal")}
        jaxpolcal.load_solution("track.fits").save("track.jones")
        arrays |= record_applied("jones", "track.jones", PULSAR)
    np.savez_compressed("content.npz", **arrays)
    Path("shown.json").write_text(json.dumps(shown, indent=1))


def record_earlier(releases):
    """How this release judges the solutions of those before it, which may not have said."""
    judged = {}
    for release, shown in releases.items():
        for name in (name for name in shown if name != "flux"):
            folder = HERE / release
            loaded = jaxpolcal.load_solution(folder / f"{name}.fits", model_of(folder, name))
            judged[f"{release}/{name}"] = {
                "verdict": loaded.verdict,
                "concerns": loaded.concerns,
                "response_error": loaded.response_error.tolist(),
            }
    Path("earlier.json").write_text(json.dumps(judged, indent=1))


def record_interface(truth):
    exported = {name: getattr(jaxpolcal, name) for name in jaxpolcal.__all__}
    examples = make_examples(Path())
    functions = {name: x for name, x in exported.items() if callable(x)}
    del functions["Status"], functions["CalibrationError"]  # whose signatures are Python's
    for owner, example in examples.items():
        for name in public_attributes(example):
            if inspect.ismethod(method := getattr(example, name)):
                functions[f"{owner}.{name}"] = method
    interface = {
        "names": sorted(exported),
        "signatures": {name: describe_signature(x) for name, x in functions.items()},
        "options": dataclasses.asdict(Options()),
        "attributes": {name: public_attributes(x) for name, x in examples.items()},
        "fields": {name: x._fields for name, x in examples.items() if hasattr(x, "_fields")},
        "statuses": {status.name: status.value for status in jaxpolcal.Status},
        "truth": sorted(truth),
        "commands": describe_commands(),
    }
    Path("interface.json").write_text(json.dumps(interface, indent=1))


def main(folder, brief):
    earlier = records("shown.json")
    Path(folder).mkdir()
    os.chdir(folder)
    truth = jaxpolcal.simulate("night", **NIGHT, step=5)
    applied = solve_the_night(brief)
    applied |= {name: solve_sky(name) for name in list(SKIES)[: 3 if brief else None]}
    record_content(applied, brief)
    if not brief:
        interrupt_a_batch()
        record_earlier(earlier)
        record_interface(truth)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Records the installed release.")
    parser.add_argument("folder")
    parser.add_argument("--brief", action="store_true", help="only a few solutions")
    main(**vars(parser.parse_args()))
