"""Simulates search-mode files, and reads them, with NumPy and astropy alone."""

from dataclasses import dataclass

import numpy as np
from astropy.io import fits
from scipy.special import ndtri
from support import equation_18, to_mueller, turn

DAY = 51544  # at J2000, so that nothing precesses
SITE, LONGITUDE, LATITUDE = (1656342.3, 5797947.8, 2073243.2), 74.0566, 19.0930  # the GMRT's
PLACES = {"FRB": (120.0, 45.0), "3C286": (202.7846, 30.5092), "3C138": (80.2912, 16.6394)}
PLACES |= {"3C48": (24.4221, 33.1597), "Hydra": (139.5238, -12.0956)}
STRATUM = 128
_PRODUCTS = np.array([[1, 1, 0, 0], [1, -1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]) / 2
_COLUMNS = {1: "B", 2: "B", 4: "B", 8: "B", 16: "I", 32: "J"}


def _sexagesimal(angle):
    minutes, seconds = divmod(round(abs(angle) * 3600, 2), 60)
    return f"{'-' * (angle < 0)}{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:05.2f}"


def square_wave(seconds, period, start=0.0, stop=np.inf):
    return 1.0 * ((seconds / period + 0.25) % 1 < 0.5) * (seconds >= start) * (seconds < stop)


@dataclass(frozen=True)
class Recorder:
    """A telescope and its backend. Powers are in units of the diode."""

    circular: bool = False
    bits: int = 8
    floats: bool = False
    signed: bool = False
    channels: int = 8
    length: int = 1024  # samples in a row
    interval: float = 2**-10
    centre: float = 1400.0
    bandwidth: float = 200.0
    noise: float = 0.2  # of I in one sample
    reach: float = 24.0  # σ that samples of 8 bits or more can hold
    leakage: float = 0.0  # radians
    gains: int = 0  # the seed of the amplifiers
    ionosphere: float = 0.0  # rad/m²

    @property
    def frequency(self):
        steps = (np.arange(self.channels) + 0.5) / self.channels - 0.5
        return self.centre + self.bandwidth * steps

    @property
    def squared_wavelength(self):
        return (299.792458 / self.frequency) ** 2

    @property
    def order(self):
        return [0, 3, 1, 2] if self.circular else [0, 1, 2, 3]

    @property
    def diode(self):
        """In the receptors' order. It is ideal only if the feed is."""
        return np.array([1, 0.03, 0.92, 0.05] if self.leakage else [1, 0, 1, 0])

    @property
    def parameters(self):
        """Those of the paper's eq. 18 in each channel."""
        backend = np.random.default_rng(self.gains).uniform(-1, 1, (self.channels, 3))
        feed = np.random.default_rng(99).uniform(-1, 1, (self.channels, 4))
        return np.column_stack([backend * [0.5, 0.2, 1.5] + [2, 0, 0], self.leakage * feed])

    def seconds(self, rows):
        return (np.arange(rows * self.length) + 0.5) * self.interval

    def begins(self, source, hours):
        """Seconds into `DAY` at which the source has that hour angle."""
        sidereal = 99.96779 + LONGITUDE  # at its start
        return ((PLACES[source][0] - sidereal) % 360 + 15 * hours) / 360.98564737 * 86400 + 86164.09

    def projection(self, source, hours):
        """Mueller matrices (channels, 4, 4) from I, Q, U, V on the sky to the feed."""
        h, dec, lat = np.radians([15 * hours, PLACES[source][1], LATITUDE])
        angle = np.arctan2(np.sin(h), np.tan(lat) * np.cos(dec) - np.sin(dec) * np.cos(h))
        angles = angle - self.ionosphere * self.squared_wavelength
        return to_mueller(np.array([turn(3, x) for x in angles]))[:, self.order]

    def _noise(self, rows, seed, stratified):
        """Stratified noise is still Gaussian, but each `STRATUM` samples fill that distribution
        evenly. Their mean is then as precise as that of a file a hundred times as long."""
        random, shape = np.random.default_rng(seed), (rows * self.length, 4, self.channels)
        if not stratified:
            return random.standard_normal(shape)
        ranks = np.arange(STRATUM) + random.uniform(size=(np.prod(shape) // STRATUM, STRATUM))
        values = ndtri(random.permuted(ranks, axis=1) / STRATUM)
        return values.reshape(-1, *shape[1:], STRATUM).transpose(0, 3, 1, 2).reshape(shape)

    def products(self, rows, sky, diode, source, hours, seed=0, stratified=False):
        """AA, BB, CR, CI (samples, 4, channels); and the mean and σ that they have with no signal.

        `sky` broadcasts to (samples, channels, 4), and `diode` to (samples,).
        """
        system = np.array([20 * self.noise, 0, 0, 0])
        stokes = np.tile(system, (rows * self.length, self.channels, 1))
        stokes += np.multiply.outer(diode, [self.diode])
        sky = np.broadcast_to(np.asarray(sky, float), stokes.shape)
        for row, (own, seen) in enumerate(zip(np.split(sky, rows), np.split(stokes, rows))):
            later = (row + 0.5) * self.length * self.interval / 3590.17  # sidereal hours
            seen += np.einsum("cij,scj->sci", self.projection(source, hours + later), own)
        matrix = _PRODUCTS @ to_mueller(np.array([equation_18(*p) for p in self.parameters]))
        values = (matrix @ stokes.transpose(1, 2, 0)).transpose(2, 1, 0)
        sigma = self.noise * np.linalg.norm(matrix, axis=2).T
        return values + sigma * self._noise(rows, seed, stratified), (matrix @ system).T, sigma

    def cards(self, source, hours, later=0.0):
        days, seconds = divmod(self.begins(source, hours) + later, 86400)
        basis = ("CIRC", 0.0) if self.circular else ("LIN", 45.0)
        return {
            **{"FITSTYPE": "PSRFITS", "HDRVER": "6.1", "TELESCOP": "GMRT", "OBS_MODE": "SEARCH"},
            **{"FRONTEND": "L", "BACKEND": "SIMULATED", "BE_PHASE": 1, "BE_DCC": 1},
            **dict(zip(["ANT_X", "ANT_Y", "ANT_Z"], SITE)),
            **{"FD_POLN": basis[0], "FD_SANG": basis[1], "FD_HAND": 1, "FD_XYPH": 0.0},
            **{"OBSFREQ": self.centre, "OBSBW": self.bandwidth, "OBSNCHAN": self.channels},
            **{"SRC_NAME": source, "RA": _sexagesimal(PLACES[source][0] / 15)},
            **{"DEC": _sexagesimal(PLACES[source][1]), "FD_MODE": "FA", "FA_REQ": 0.0},
            **{"STT_IMJD": DAY + int(days), "STT_SMJD": int(seconds), "STT_OFFS": seconds % 1},
        }

    def _stored(self, values, mean, sigma):
        """Samples as they are in the file, with their scale, offset and ZERO_OFF."""
        if self.floats:
            return values.astype("f4"), 1 + 0 * sigma, 0 * mean, 0.0
        levels = 2 ** min(self.bits, 24)
        step = {1: 2.0, 2: 1.0, 4: 0.5}.get(self.bits, 2 * self.reach / levels)
        zero = -0.5 if self.signed else (levels - 1) / 2
        samples = np.rint((values - mean) / (step * sigma) + zero)
        samples = np.clip(samples, zero - (levels - 1) / 2, zero + (levels - 1) / 2).astype("i4")
        if self.bits < 8:
            weights = 2 ** np.arange(8 - self.bits, -1, -self.bits)
            samples = samples.reshape(-1, len(weights)) @ weights
        return samples.astype({16: "i2", 32: "i4"}.get(self.bits, "u1")), step * sigma, mean, zero

    def write(self, path, rows, sky=0, diode=0, source="FRB", hours=-1.0, cards=(), **noise):
        products = self.products(rows, sky, diode, source, hours, **noise)
        samples, scale, offset, zero = self._stored(*products)
        samples, seconds = samples.reshape(rows, -1), self.length * self.interval
        shape = f"({self.channels},4,{self.length * min(self.bits, 8) // 8})"
        code = "E" if self.floats else _COLUMNS[self.bits]
        columns = [
            *self._columns(rows, seconds, DAT_OFFS=offset, DAT_SCL=scale),
            fits.Column("DATA", f"{samples.shape[1]}{code}", dim=shape, array=samples),
        ]
        sizes = {"NBIN": 1, "NBITS": self.bits, "NSBLK": self.length, "TBIN": self.interval}
        sizes |= {"ZERO_OFF": zero, "SIGNINT": int(self.signed), "NSUBOFFS": 0}
        return self._save(path, self.cards(source, hours) | dict(cards), sizes, columns)

    def write_folded(self, path, rows, sky, source, hours, cards=(), seed=0):
        """Each row's samples become its bins."""
        values = self.products(rows, sky, 0, source, hours, seed)[0]
        values = values.reshape(rows, self.length, -1).swapaxes(1, 2).reshape(rows, -1)
        columns = self._columns(rows, self.length * self.interval)
        columns.append(fits.Column("DATA", f"{values.shape[1]}E", array=values))
        primary = self.cards(source, hours) | {"OBS_MODE": "CAL"} | dict(cards)
        return self._save(path, primary, {"NBIN": self.length, "NSBLK": 1}, columns)

    def _columns(self, rows, seconds, **scaling):
        spectra = {"DAT_FREQ": self.frequency, "DAT_WTS": np.ones(self.channels), **scaling}
        return [
            fits.Column("TSUBINT", "D", array=np.full(rows, seconds)),
            fits.Column("OFFS_SUB", "D", array=(np.arange(rows) + 0.5) * seconds),
            *(
                fits.Column(name, f"{x.size}E", array=np.tile(x.ravel(), (rows, 1)))
                for name, x in spectra.items()
            ),
        ]

    def _save(self, path, primary, sizes, columns):
        cards = {"NPOL": 4, "POL_TYPE": "AABBCRCI", "NCHAN": self.channels, "NCHNOFFS": 0}
        cards |= {"CHAN_BW": self.bandwidth / self.channels, **sizes}
        table = fits.BinTableHDU.from_columns(columns, fits.Header(cards), name="SUBINT")
        path.parent.mkdir(exist_ok=True)
        fits.HDUList([fits.PrimaryHDU(header=fits.Header(primary)), table]).writeto(path)
        return path

    def write_feed(self, path):
        """A solution in PSRCHIVE's form, from a month before."""

        def table(name, cards, **cells):
            cells = {"DAT_WTS": np.ones(self.channels), **cells}
            columns = [fits.Column(k, f"{x.size}E", array=[x.ravel()]) for k, x in cells.items()]
            header = fits.Header({"NCHAN": self.channels, **cards})
            return fits.BinTableHDU.from_columns(columns, header, name=name)

        values = self.parameters
        diode = np.tile(self.diode[np.argsort(self.order)][1:], (self.channels, 1))
        cards = {"CAL_MTHD": "van04e18", "NCPAR": 7, "NCOVAR": 0, "EPOCH": str(DAY - 30.0)}
        units = [
            fits.PrimaryHDU(header=fits.Header(self.cards("FRB", 0) | {"OBS_MODE": "PCM"})),
            table("CAL_POLN", {}, DATA=diode, DATAERR=1e-4 + 0 * diode),
            table(
                "FEEDPAR", cards, DAT_FREQ=self.frequency, DATA=values, DATAERR=1e-4 + 0 * values
            ),
        ]
        fits.HDUList(units).writeto(path)
        return path


def read(path):
    """The values (samples, 4, channels) of a file of 8 bits or more, by the format's definition."""
    with fits.open(path, memmap=False) as units:
        table, header = units["SUBINT"].data, units["SUBINT"].header
    samples, channels = np.array(table["DATA"]), header["NCHAN"]
    if samples.dtype.kind != "f":
        sign = "i" if header.get("SIGNINT") else "u"
        samples = samples.astype(f"{sign}{samples.itemsize}")
    samples = samples.reshape(len(table), -1, 4, channels) - float(header.get("ZERO_OFF", 0))
    scale, offset = (table[x].reshape(len(table), 1, -1, channels) for x in ("DAT_SCL", "DAT_OFFS"))
    return (samples * scale + offset).reshape(-1, 4, channels)


def read_stokes(path):
    """I, Q, U, V (samples, channels, 4) of a file of coherence products."""
    aa, bb, cr, ci = read(path).swapaxes(0, 1)
    circular = fits.getval(path, "FD_POLN") == "CIRC"
    parts = (2 * cr, 2 * ci, aa - bb) if circular else (aa - bb, 2 * cr, 2 * ci)
    return np.stack([aa + bb, *parts], axis=-1)


def split(path, rows):
    """Cuts a file into a scan of several, as a backend does, and returns those."""
    paths = []
    with fits.open(path, memmap=False) as units:
        whole = units["SUBINT"].data
        for k, first in enumerate(range(0, len(whole), rows)):
            units["SUBINT"].data = whole[first : first + rows].copy()
            units["SUBINT"].header["NSUBOFFS"] = first
            paths.append(path.with_stem(f"{path.stem}_{k + 1:04}"))
            units.writeto(paths[-1])
    path.unlink()
    return paths
