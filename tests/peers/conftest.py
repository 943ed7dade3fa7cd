import shutil
import subprocess

import pytest

from jaxpolcal.observing.sites import find_site


@pytest.fixture
def peer(tmp_path, monkeypatch):
    """Runs one of PSRCHIVE's programs in `tmp_path`, or skips the test."""
    sites = {"PARKES": " 7  PK", "HOBART": " 4  HO", "WSRT": " i  WS"}
    sites |= {"NANCAY": " f  NC", "LOFAR": " t  LF"}
    lines = [
        "".join(f"{x:15.1f}" for x in find_site(name, None).position) + f"  1  {name:19}{codes}\n"
        for name, codes in sites.items()
    ]
    (tmp_path / "obsys.dat").write_text("".join(lines))
    (tmp_path / "tempo.cfg").write_text(f"OBSYS {tmp_path}/obsys.dat\n")
    monkeypatch.setenv("TEMPO", str(tmp_path))

    def call(program, *arguments):
        if not shutil.which(program):
            pytest.skip(f"{program} is not on PATH")
        command = [program, *map(str, arguments)]
        result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout + result.stderr

    return call
