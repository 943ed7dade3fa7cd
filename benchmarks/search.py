"""Times `apply` on simulated search-mode files of FAST's shape, beside copying them."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from astropy.io import fits
from harness import PROGRAM, heading, measure, row

import jaxpolcal

CHANNELS, LENGTH, INTERVAL, PERIOD = 4096, 1024, 49.152e-6, 0.100663296
_FREQUENCY = 1000 + 500 * (np.arange(CHANNELS) + 0.5) / CHANNELS
_ROW = [
    ("TSUBINT", ">f8", 1),
    ("OFFS_SUB", ">f8", 1),
    ("DAT_FREQ", ">f4", CHANNELS),
    ("DAT_WTS", ">f4", CHANNELS),
    ("DAT_OFFS", ">f4", 4 * CHANNELS),
    ("DAT_SCL", ">f4", 4 * CHANNELS),
    ("DATA", "u1", LENGTH * 4 * CHANNELS),
]
_PRIMARY = {
    **{"FITSTYPE": "PSRFITS", "HDRVER": "3.4", "OBS_MODE": "SEARCH", "TELESCOP": "FAST"},
    **{"FRONTEND": "19BEAM", "BACKEND": "MB4K", "FD_POLN": "LIN", "FD_HAND": 1, "FD_SANG": 45.0},
    **{"OBSFREQ": 1250.0, "OBSBW": 500.0, "RA": "05:31:58.7", "DEC": "+33:08:52", "FD_MODE": "FA"},
    **{"SRC_NAME": "FRB", "STT_IMJD": 58725, "STT_SMJD": 3600, "STT_OFFS": 0.0},
}


def _samples(diode: bool, seed: int) -> np.ndarray:
    """One row, with a noise of six levels, a rippled band and a wrapping differential phase."""
    band = 1 + 0.1 * np.sin(_FREQUENCY / 9)
    cross = np.exp(1j * _FREQUENCY / 20) * np.sqrt(band)
    level = np.array([[70], [70], [128], [128]]) + 20 * diode * np.array(
        [band, band**0, cross.real, cross.imag]
    )
    noise = 6 * np.random.default_rng(seed).standard_normal((LENGTH, 4, CHANNELS), "f4")
    return np.rint(level + noise).astype("u1").ravel()


def write(path: Path, rows: int, diode: bool = False) -> Path:
    """Two rows of samples take turns. They are one cycle of the diode, if that is on."""
    record = np.zeros(1, [(name, kind, (size,)) for name, kind, size in _ROW])
    record["TSUBINT"], record["DAT_FREQ"] = LENGTH * INTERVAL, _FREQUENCY
    record["DAT_WTS"] = record["DAT_SCL"] = 1
    record["DAT_OFFS"][0, 2 * CHANNELS :] = -128
    header = fits.BinTableHDU(record[:0], name="SUBINT").header
    header.update(NAXIS2=rows, NPOL=4, POL_TYPE="AABBCRCI", NCHAN=CHANNELS, NBIN=1, NBITS=8)
    header.update(NSBLK=LENGTH, TBIN=INTERVAL, CHAN_BW=500 / CHANNELS)
    samples = [_samples(diode, 0), _samples(False, 1)]
    with path.open("wb") as file:
        file.write(fits.PrimaryHDU(header=fits.Header(_PRIMARY)).header.tostring().encode())
        file.write(header.tostring().encode())
        for k in range(rows):
            record["OFFS_SUB"], record["DATA"] = (k + 0.5) * LENGTH * INTERVAL, samples[k % 2]
            file.write(record.data)
        file.write(bytes(-file.tell() % 2880))
    return path


def main(folder: Path, gigabytes: float, repeats: int) -> None:
    rows, cal = round(gigabytes * 1e9 / (LENGTH * 4 * CHANNELS)), write(folder / "cal.sf", 20, True)
    jaxpolcal.solve(cal, folder / "solution.fits")
    heading("File (GB)", "Calibrator", "`cp` (s)", "`apply` (s)", "Ratio", "Memory (GB)")
    cases = [
        (rows, "solution.fits"),
        (rows, "cal.sf"),
        (rows, "none"),
        (10 * rows, "solution.fits"),
    ]
    for count, calibrator in cases:
        raw, target = write(folder / "burst.sf", count), folder / "out/burst.sf"
        target.parent.mkdir(exist_ok=True)
        commands = {
            "copy": ["cp", "--reflink=never", raw, target],
            "apply": [*PROGRAM, "apply", calibrator, raw, "-o", target.parent],
        }
        costs: dict[str, list] = {name: [] for name in commands}
        for _ in range(repeats if count == rows else 1):
            for name, command in commands.items():
                costs[name].append(measure(command, folder))
                target.unlink()
        copy, apply = (np.median([cost.seconds for cost in costs[name]]) for name in commands)
        size, memory = raw.stat().st_size / 1e9, max(cost.gigabytes for cost in costs["apply"])
        figures = f"{copy:.1f}", f"{apply:.1f}", f"{apply / copy:.1f}", f"{memory:.2f}"
        row(f"{size:.1f}", f"`{calibrator}`", *figures)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gigabytes", type=float, default=4, help="The disk needs 20 times this.")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        main(Path(name), arguments.gigabytes, arguments.repeats)
