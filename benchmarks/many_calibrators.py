"""Times `apply` choosing from a tree of many simulated scans of the diode. Prints Markdown."""

import argparse
import tempfile
from pathlib import Path

from astropy.io import fits
from harness import PROGRAM, heading, measure, row

import jaxpolcal


def main(folder: Path, count: int) -> None:
    jaxpolcal.simulate(folder, bands=[1341], channels=8, subintegrations=12, bins=64)
    diode, pulsar = folder / "1341MHz_cal2.cf", folder / "1341MHz_psr006.ar"
    content, day = diode.read_bytes(), fits.getval(diode, "STT_IMJD")
    place = content.index(b"STT_IMJD=")
    for k in range(count):  # one a day
        path = folder / f"tree/{k // 100}/{k}.cf"
        path.parent.mkdir(parents=True, exist_ok=True)
        card = fits.Card("STT_IMJD", day - k).image.encode()
        path.write_bytes(content[:place] + card + content[place + 80 :])

    heading(f"`apply`, with {count} calibrators", "Seconds")
    cases = {"The first run": "tree", "The second": "tree", "With that file named": diode}
    for label, calibrator in cases.items():
        command = [*PROGRAM, "apply", calibrator, pulsar, "-o", "out", "--overwrite"]
        row(label, f"{measure(command, folder, XDG_CACHE_HOME=folder / 'cache').seconds:.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=10_000)
    with tempfile.TemporaryDirectory() as name:
        main(Path(name), parser.parse_args().count)
