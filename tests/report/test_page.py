import json
import os
import re
import shutil
import subprocess
from dataclasses import replace
from html import unescape

import pytest
from support import SMALL, each, run

import jaxpolcal

HOSTILE = "<img src=x onerror=alert(1)>$\\bad{$"
# Opens the page in a frame of each width, and writes down what the browser made of it.
PROBE = """<body><script>
const results = [];
for (const width of [1280, 360]) {
  const frame = Object.assign(document.createElement("iframe"), {width, height: 740});
  frame.onload = () => {
    const page = frame.contentDocument, root = page.documentElement;
    page.querySelectorAll("details").forEach(item => item.open = true);
    results.push({
      overflow: root.scrollWidth - root.clientWidth,
      pictures: [...page.images].map(image => image.naturalWidth > 0 && image.width >= 280),
      headline: page.querySelector("h1").innerText,
      top: page.querySelector("h1").getBoundingClientRect().bottom,
      text: page.body.innerText,
    });
    if (results.length == 2) document.title = JSON.stringify(results);
  };
  frame.src = "report.html";
  document.body.append(frame);
}
</script>"""


def page(solution, tmp_path):
    path = jaxpolcal.write_report(solution, tmp_path / "report.html", overwrite=True)
    return unescape(path.read_text("utf-8"))


@pytest.mark.slow
def test_in_a_browser(tmp_path):
    if not (browser := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("chromium is not on PATH")
    jaxpolcal.simulate(tmp_path / "raw", **SMALL | {"aliasing": True}, interference=0.05)
    for units in each(tmp_path / "raw", "*.ar"):
        units[0].header["SRC_NAME"] = HOSTILE
    assert run("solve", "raw", "-o", "s.fits", cwd=tmp_path).returncode == 0
    assert run("report", "s.fits", "-o", "report.html", cwd=tmp_path).returncode == 0
    assert not re.search(
        r"(src|href)=\"(?!data:)|<script|url\(", (tmp_path / "report.html").read_text("utf-8")
    )

    (tmp_path / "probe.html").write_text(PROBE)
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --allow-file-access-from-files --dump-dom"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [browser, *flags.split(), f"--user-data-dir={tmp_path}/profile"]
    shown = subprocess.run(
        [*command, (tmp_path / "probe.html").as_uri()], capture_output=True, timeout=120
    )
    for result in json.loads(unescape(re.search("<title>(.*)</title>", shown.stdout.decode())[1])):
        assert result["overflow"] <= 0
        assert result["pictures"] == [True] * 9
        assert (result["headline"], result["top"] < 200) == ("Usable", True)
        for expected in [
            HOSTILE,
            "on-off-v",
            "into V",
            "depolarized",
            "MJD 52839.",
            "raw/1341MHz_cal0.cf",
        ]:
            assert expected in result["text"]
        assert "jaxpolcal solve raw -o s.fits" in result["text"]


@pytest.mark.slow
def test_poor_solutions_are_called_so_with_a_remedy(night, solution, tmp_path):
    text = page(replace(solution, covariance=25 * solution.covariance), tmp_path)
    assert "<h1>Usable with care</h1>" in text
    assert "Solve again with --smooth" in text
    text = page(jaxpolcal.solve(night, cards={"FD_HAND": -1})[0], tmp_path)
    assert "<h1>Not usable</h1>" in text
    assert "--set FD_HAND=1" in text


@pytest.mark.slow
@pytest.mark.parametrize("name", ["solutions/3C138*", "solutions/pcm_*", "tracks/gbt*"])
def test_other_kinds_of_solution(data, tmp_path, name):
    path = next(data.glob(f"real/{name}"))
    solution = jaxpolcal.solve(path)[0] if path.suffix == ".csv" else path
    assert "data:image/png" in page(solution, tmp_path)
