"""The paper's formulas in NumPy and FITS editing through astropy: none of it is jaxpolcal's."""

import os
import shutil
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
from astropy.io import fits
from scipy.linalg import expm

SMALL = {
    **{"bands": [1341], "channels": 16, "subintegrations": 24, "bins": 256},
    **{"signal_to_noise": 100, "aliasing": False},
}
# σ. Channels find their pulse shapes together, so each has a little say in what noise is left out.
SHARED_SHAPES = 0.15
SIGMA = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]]])
NAMES = ["gain", "differential_gain", "differential_phase"]
NAMES += ["ellipticity_0", "orientation_0", "ellipticity_1", "orientation_1"]


def turn(axis, angle):
    return expm(1j * angle * SIGMA[axis])


def equation_18(gain, gamma, phi, el0=0.0, or0=0.0, el1=0.0, or1=0.0):
    feed = np.diag([1, 0]) @ turn(2, el0) @ turn(3, or0)
    feed += np.diag([0, 1]) @ turn(2, el1) @ turn(3, or1)
    return gain * expm(gamma * SIGMA[1]) @ turn(1, phi) @ feed


def britton(gain, gamma, phi, b_1, b_2, r_1, r_2):
    boosts = expm(b_1 * SIGMA[2]) @ expm(b_2 * SIGMA[3])
    return equation_18(gain, gamma, phi) @ boosts @ turn(2, r_1) @ turn(3, r_2)


def to_mueller(jones):
    return np.einsum("iab,...bc,jcd,...ad->...ij", SIGMA, jones, SIGMA, jones.conj()).real / 2


def mueller_error(found, true):
    """The largest error in each channel's gain-free Mueller matrix."""
    return np.abs(found / found[:, :1, :1] - true / true[:, :1, :1]).max((1, 2))


def shared_truth(folder):
    """Mueller matrices, and their epoch, from a folder of the reference data."""
    with np.load(folder / "truth.npz") as truth:
        columns = [truth[key] for key in ["G", "gamma", "phi", "el0", "or0", "el1", "or1"]]
        return to_mueller(np.array([equation_18(*p) for p in zip(*columns)])), truth["epoch"]


def worst_errors(solution, times, history):
    """Each channel's error at its worst time. `history` (times, channels, 7) is for eq. 18."""
    true = to_mueller(np.array([[equation_18(*p) for p in row] for row in history]))
    return np.max(list(map(mueller_error, solution.mueller(times), true)), axis=0)


def history_of(truth):
    """The simulator's times, and its parameters at each."""
    steady = np.column_stack([truth[name] for name in NAMES])
    return truth["times"], steady + truth["phase_change"][:, None, None] * np.eye(7)[2]


def steps_of(solution):
    """For each parameter that jumps, the MJDs at which it does."""
    edges = {}
    for term in solution.variations:
        ends = {end for end in (term.start, term.stop) if np.isfinite(end) and not term.power}
        edges[term.parameter] = edges.get(term.parameter, set()) | ends
    return {name: solution.epoch + np.sort(list(x)) / 24 for name, x in edges.items() if x}


def rms(pulls):
    return np.sqrt(np.mean(np.square(list(pulls.values()))))


def pulls(solution, truth, names=NAMES):
    """(fit − truth) / σ by name, for the parameters that were free."""
    result = {}
    for name in names:
        difference = (solution.parameters[name] - truth[name])[solution.valid]
        if name == "differential_phase":
            difference = (difference + np.pi / 2) % np.pi - np.pi / 2
        if (errors := solution.errors[name][solution.valid]).all():
            result[name] = difference / errors
    return result


def assert_honest(pulls):
    """For about 256 channels. A parameter that they share is only one draw."""
    for name, values in pulls.items():
        if np.ptp(values) < 1e-6:
            assert abs(values[0]) < 3.5, name
            continue
        assert abs(values.mean()) < 0.25, name
        assert 0.85 < values.std() < 1.15, name


def assert_recovers(solution, truth, names=NAMES):
    """For a few channels: all are solved, with a good χ², and within their errors."""
    assert solution.valid.all(), solution.status
    values = np.concatenate(list(pulls(solution, truth, names).values()))
    assert np.abs(values).max() < 4.5
    assert np.sqrt(np.mean(values**2)) < 1.4
    assert 0.9 < solution.chi_squared.sum() / solution.degrees_of_freedom.sum() < 1.1


def warnings_of(solution):
    return [note for note in solution.notes if not note.startswith("--drift auto")]


def assert_same(first, second, sigmas=0.05):
    """The two responses agree to a fraction of their errors."""
    assert list(first.status) == list(second.status)
    for name, values in pulls(first, second.parameters).items():
        assert np.abs(values).max() < sigmas, name


def profiles(source):
    """(rows, polarizations, channels, bins) from a path or an open file."""
    if not isinstance(source, fits.HDUList):
        with fits.open(source, memmap=False) as units:
            return profiles(units)
    table, header = units_table(source)
    shape = len(table), header["NPOL"], header["NCHAN"], -1
    values = table["DATA"].reshape(shape).astype(float)
    if "DAT_SCL" not in table.names:
        return values
    return values * table["DAT_SCL"].reshape(shape) + table["DAT_OFFS"].reshape(shape)


def pulse(path):
    values = profiles(path)
    return values - values.mean(-1, keepdims=True)


def difference(first, second):
    return np.abs(first - second).max() / second.max()


def units_table(units):
    return units["SUBINT"].data, units["SUBINT"].header


def set_columns(units, **columns):
    """Replaces or adds SUBINT's columns; None removes one."""
    table, header = units_table(units)
    kept = [column for column in units["SUBINT"].columns if column.name not in columns]
    for name, values in columns.items():
        if values is not None:
            values = np.asarray(values).reshape(len(table), -1)
            code = {"f4": "E", "f8": "D", "i2": "I", "u1": "B"}[values.dtype.str[1:]]
            kept.append(fits.Column(name, f"{values.shape[1]}{code}", array=values))
    cards = [c for c in header.cards if not c.keyword.startswith(("TDIM", "TTYPE", "TFORM"))]
    units["SUBINT"] = fits.BinTableHDU.from_columns(kept, fits.Header(cards))


def set_profiles(units, values):
    """Stores them as floats, without scales."""
    set_columns(units, DATA=values.astype("f4"), DAT_SCL=None, DAT_OFFS=None)
    units["SUBINT"].header.update(zip(["NPOL", "NCHAN", "NBIN"], values.shape[1:]))


def add_history(units, **cells):
    columns = [
        fits.Column(name, "32A" if isinstance(value, str) else "I", array=[value])
        for name, value in cells.items()
    ]
    units.insert(1, fits.BinTableHDU.from_columns(columns, name="HISTORY"))


@contextmanager
def editing(path):
    with fits.open(path, memmap=False, lazy_load_hdus=False) as units:
        yield units
        units.writeto(path.with_suffix(".new"))
    path.with_suffix(".new").replace(path)


def each(folder, pattern="*.[ac][rf]"):
    """Opens each file for editing, and saves it."""
    for path in sorted(folder.glob(pattern)):
        with editing(path) as units:
            yield units


def without(night, channels, folder):
    """A copy of a run, in which those channels are flagged."""
    shutil.copytree(night, folder)
    for units in each(folder):
        units["SUBINT"].data["DAT_WTS"][:, channels] = 0
    return folder


def delayed(values, turns):
    """Profiles (..., bins), later by `turns` (...)."""
    harmonic = np.arange(values.shape[-1] // 2 + 1)
    ramp = np.exp(-2j * np.pi * harmonic * np.asarray(turns)[..., None])
    return np.fft.irfft(np.fft.rfft(values) * ramp)


def instrument(parameters, like, diode=(1, 0.02, 0.9, 0.03)):
    """A solution with these parameters of eq. 18, to give to the simulator as its truth."""
    from dataclasses import replace

    count = len(parameters)
    return replace(
        like,
        frequency=1341 + 64 * ((np.arange(count) + 0.5) / count - 0.5),
        names=(*NAMES, "diode.I", "diode.Q", "diode.U", "diode.V"),
        values=np.column_stack([parameters, np.tile(diode, (count, 1))]),
        status=np.full(count, "ok"),
        variations=(),
    )


def random_instruments(count, rng):
    return np.column_stack(
        [
            0.2 * 50 ** rng.uniform(size=count),
            rng.uniform(-0.5, 0.5, count),
            rng.uniform(-np.pi / 2, np.pi / 2, count),
            np.radians(rng.uniform(-20, 20, (count, 4))),
        ]
    )


def epochs(units):
    header = units[0].header
    return header["STT_IMJD"] + (header["STT_SMJD"] + units["SUBINT"].data["OFFS_SUB"]) / 86400


def transform(units, jones):
    """Passes the coherence products through Jones matrices (rows, channels, 2, 2)."""
    aa, bb, cr, ci = profiles(units).transpose(1, 3, 0, 2)
    rho = np.moveaxis(np.array([[aa, cr - 1j * ci], [cr + 1j * ci, bb]]), (0, 1), (-2, -1))
    rho = jones @ rho @ jones.conj().swapaxes(-1, -2)
    products = [rho[..., 0, 0].real, rho[..., 1, 1].real, rho[..., 1, 0].real, rho[..., 1, 0].imag]
    set_profiles(units, np.array(products).transpose(2, 0, 3, 1))


def amplify(units, gain, gamma, phi):
    transform(units, equation_18(gain, gamma, phi))


def write_table(path, columns):
    rows = [list(columns), *zip(*columns.values())]
    path.write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    return path


def run(*arguments, cwd=None, env=None):
    return subprocess.run(
        [sys.executable, "-m", "jaxpolcal", *map(str, arguments)],
        capture_output=True,
        text=True,
        cwd=cwd,
        env={key: x for key, x in (os.environ | (env or {})).items() if x is not None},
    )
