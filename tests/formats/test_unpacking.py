"""Gzipped files take room in the temporary folder only while they are needed."""

import gc
import gzip
import tempfile

import pytest
from support import assert_same

import jaxpolcal
from jaxpolcal import parallel
from jaxpolcal.formats import unpacking


@pytest.fixture
def zipped(copy, tmp_path, monkeypatch):
    """The run, and the number of unpacked files each time that one is added."""
    for path in list(copy.glob("*.[ac][rf]")):
        path.with_name(f"{path.name}.gz").write_bytes(gzip.compress(path.read_bytes(), 1))
        path.unlink()
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    counts, unpack = [], unpacking._Copy.__init__

    def counted(*arguments):
        unpack(*arguments)
        counts.append(len(list(scratch.iterdir())))

    monkeypatch.setattr(unpacking._Copy, "__init__", counted)
    yield copy, counts
    gc.collect()
    assert not list(scratch.iterdir())


def test_apply_has_one_for_each_thread(zipped, solution, tmp_path):
    folder, counts = zipped
    assert len(jaxpolcal.apply(solution, folder, tmp_path / "out")) == 31
    assert max(counts) <= 1 + parallel._MAX_THREADS and len(counts) <= 2 * 31


@pytest.mark.parametrize("room", [0, 2**31])
def test_solve_keeps_what_there_is_room_for(zipped, solution, monkeypatch, room):
    folder, counts = zipped
    monkeypatch.setattr(unpacking, "_MOST_KEPT", room)
    assert_same(jaxpolcal.solve(folder)[0], solution, 1e-6)
    assert len(counts) == 31 if room else max(counts) <= 3
