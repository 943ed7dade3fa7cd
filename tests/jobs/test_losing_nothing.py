"""No command removes or replaces a file that it did not write, unless the user named that file."""

import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from searching import Recorder
from support import SMALL, editing, run

import jaxpolcal
from jaxpolcal import CalibrationError

PULSAR = "1341MHz_psr002.ar"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def finished(night, tmp_path_factory):
    root = tmp_path_factory.mktemp("finished")
    shutil.copytree(night, root / "runs/a")
    jaxpolcal.batch(root / "runs", root / "out")
    return root


@pytest.fixture
def done(finished, tmp_path):
    """A finished batch, in whose output the user has put files of their own."""
    shutil.copytree(finished, tmp_path, dirs_exist_ok=True)
    folder = tmp_path / "out/a"
    (folder / "calibrated/plots").mkdir()
    for name in ("calibrated/toas.tim", "calibrated/plots/a.png", "notes.txt"):
        (folder / name).write_text("mine")
    shutil.copy(folder / "solution.fits", folder / "solution_by_hand.fits")
    shutil.copy(folder / "calibrated" / PULSAR, folder / "calibrated/best.ar")
    return folder


def again(tmp_path, **options):
    return jaxpolcal.batch(tmp_path / "runs", tmp_path / "out", **options)[0]


def test_a_missing_file_is_made_again_and_nothing_else_is_touched(done, tmp_path):
    (done / "calibrated" / PULSAR).unlink()
    (done / "calibrated/1341MHz_psr003.ar").write_text("zapped by hand")
    before = contents(done)
    assert again(tmp_path)["outcome"] == "ok"
    after = contents(done)
    assert after.pop(done / "calibrated" / PULSAR)
    assert [x.name for x in before if after[x] != before[x]] == ["outcome.json"]


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_run_that_is_redone_removes_only_its_own(done, tmp_path, overwrite):
    mine = {x: content for x, content in contents(done).items() if "1341" not in x.name}
    del mine[done / "outcome.json"], mine[done / "solution.fits"]
    (tmp_path / "runs/a" / PULSAR).unlink()
    assert again(tmp_path, overwrite=overwrite)["outcome"] == "ok"
    assert mine.items() <= contents(done).items()
    assert not (done / "calibrated" / PULSAR).exists()


@pytest.mark.parametrize("name", ["solution.fits", f"calibrated/{PULSAR}"])
def test_an_output_that_the_user_has_edited_stops_its_run(done, tmp_path, name):
    with editing(done / name) as units:
        units[0].header["COMMENT"] = "checked"
    before = contents(done)
    row = again(tmp_path, overwrite=True)
    assert row["outcome"] == "failed" and f"{name}: already exists" in row["message"]
    assert contents(done) == before


def test_an_edited_summary_stops_the_batch(done, tmp_path):
    with (tmp_path / "out/outcomes.csv").open("a") as file:
        file.write("my remarks\n")
    with pytest.raises(CalibrationError, match="outcomes.csv: already exists.*never replaced"):
        again(tmp_path, overwrite=True)


@pytest.mark.slow
def test_the_summary_is_utf_8_in_any_locale(done, tmp_path):
    record = done / "outcome.json"
    record.write_text(record.read_text().replace('"message": ""', '"message": "90\\u00b0"'))
    plain = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    result = run("batch", tmp_path / "runs", "-o", tmp_path / "out", env=plain)
    assert result.returncode == 0, result.stderr
    assert "90°" in (tmp_path / "out/outcomes.csv").read_text("utf-8")


def test_folders_that_cannot_be_read(done, tmp_path, monkeypatch):
    def refusing(function):
        def call(path, *arguments, **options):
            if {"lost+found", "private"} & set(path.parts[: None if listing else -1]):
                raise PermissionError(13, "Permission denied", str(path))
            return function(path, *arguments, **options)

        listing = function is Path.iterdir
        return call

    for name in ("lost+found", "private"):
        (tmp_path / "runs" / name).mkdir()
    for name in ("iterdir", "stat"):
        monkeypatch.setattr(Path, name, refusing(getattr(Path, name)))
    table = jaxpolcal.batch(tmp_path / "runs", tmp_path / "out")
    assert dict(table["run", "outcome"].iterrows()) == {"a": "ok", "private": "failed"}


def test_apply_replaces_only_what_it_wrote(copy, solution, tmp_path):
    other = Path(shutil.copy(copy / PULSAR, tmp_path))
    before = contents(copy)
    for calibrator in (copy, solution):
        with pytest.raises(CalibrationError, match=f"{PULSAR}: already exists.*never replaced"):
            jaxpolcal.apply(calibrator, other, copy, overwrite=True)
    assert contents(copy) == before
    (first,) = jaxpolcal.apply("none", other, tmp_path / "out")
    earlier = first.read_bytes()
    jaxpolcal.apply(solution, other, tmp_path / "out", overwrite=True)
    assert first.read_bytes() != earlier


def test_names_that_other_commands_make_up(night, solution, tmp_path):
    diode = night / "1341MHz_cal2.cf"
    jobs = {
        PULSAR: lambda x: jaxpolcal.simulate(x, **SMALL, overwrite=True),
        "truth.npz": lambda x: jaxpolcal.simulate(x, **SMALL, overwrite=True),
        "1341MHz_cal2.fits": lambda x: jaxpolcal.solve(diode, x, each=True, overwrite=True),
        "diode.svg": lambda x: jaxpolcal.plot(
            solution, x, figures="diode", format="svg", overwrite=True
        ),
    }
    for name, job in jobs.items():
        job(folder := tmp_path / name.replace(".", "-"))
        job(folder)
        (folder / name).write_text("mine")
        with pytest.raises(CalibrationError, match=f"{name}: already exists.*never replaced"):
            job(folder)
        assert (folder / name).read_text() == "mine"
    with pytest.raises(CalibrationError, match="report.html: already exists.*never replaced"):
        (tmp_path / "report.html").write_text("mine")
        jaxpolcal.demo(tmp_path, overwrite=True)


def test_a_file_that_the_user_names_is_replaced(night, tmp_path):
    (tmp_path / "s.fits").write_text("mine")
    jaxpolcal.solve(night / "1341MHz_cal2.cf", tmp_path / "s.fits", overwrite=True)
    assert jaxpolcal.load_solution(tmp_path / "s.fits").valid.all()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["pdf", "png"])
def test_a_figure_on_a_full_disk(solution_file, tmp_path, kind):
    limited = "import resource, runpy; resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000));"
    command = [sys.executable, "-Bc", limited + "runpy.run_module('jaxpolcal', None, '__main__')"]
    command += ["plot", solution_file, "--figure", "diode", "-o", tmp_path / f"a.{kind}"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.stderr.endswith(f"a.{kind}: cannot be written: File too large\n")
    assert "Traceback" not in result.stderr and not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["SIGHUP", "SIGKILL"])
def test_a_draft_is_removed_or_else_mentioned(tmp_path, name, caplog):
    script = f"""if True:
        import os, signal, time
        from jaxpolcal.cli.main import main
        from jaxpolcal.jobs import apply

        def calibrate(task, path, progress):
            path.write_bytes(bytes(2_000_000))
            os.kill(os.getpid(), signal.{name})
            time.sleep(60)

        signal.signal(signal.SIGHUP, signal.SIG_DFL)
        apply._calibrate = calibrate
        main()"""
    raw, out, killed = Recorder().write(tmp_path / "a.sf", 1), tmp_path / "out", name == "SIGKILL"
    command = [sys.executable, "-c", script, "apply", "none", raw, "-o", out]
    code = subprocess.run(command, capture_output=True).returncode
    assert code == (-signal.SIGKILL if killed else 1)
    assert len(list(out.iterdir())) == killed
    jaxpolcal.apply("none", raw, out)
    assert ("is an unfinished output of 2.0 MB" in caplog.text) == killed
