"""The yardstick: a process that only reads archives and Fourier transforms them, on two threads.

It uses astropy and SciPy as anyone would, and nothing of jaxpolcal.
"""

import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from astropy.io import fits
from scipy import fft


def transform(path: Path) -> None:
    with fits.open(path) as units:
        for row in units["SUBINT"].data:
            profiles = row["DATA"].astype(np.float32).reshape(len(row["DAT_SCL"]), -1)
            fft.rfft(profiles * row["DAT_SCL"][:, None])


if __name__ == "__main__":
    files = [path for path in Path(sys.argv[1]).iterdir() if path.suffix in (".ar", ".cf")]
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(transform, files))
