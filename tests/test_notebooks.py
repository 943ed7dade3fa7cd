import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


def pictures(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return sum("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda x: x.stem)
def test_notebook_runs_and_is_stored_with_its_pictures(path, request, monkeypatch, tmp_path):
    if "JAXPOLCAL_DATA" in path.read_text():
        monkeypatch.setenv("JAXPOLCAL_DATA", str(request.getfixturevalue("data")))
    notebook = nbformat.read(path, as_version=4)
    stored = pictures(notebook)
    assert not re.search(r"[\s\"']/(tmp|home|root)/", path.read_text())
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    assert pictures(notebook) == stored > 0
