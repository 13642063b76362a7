"""The tutorial's notebook runs in a real kernel, and shows what it should."""

import os
import sys
from pathlib import Path

import pytest

nbformat, nbclient = pytest.importorskip("nbformat"), pytest.importorskip("nbclient")


def test_the_notebook_draws_each_figure_once_and_leaves_no_progress(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    for name in ("IPYTHONDIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR"):
        monkeypatch.setenv(name, str(tmp_path / "jupyter"))
    notebook = nbformat.read(Path(__file__).parents[1] / "docs" / "tutorial" / "notebook.ipynb", 4)
    client, bars = nbclient.NotebookClient(notebook, timeout=400, resources={"metadata": {"path": tmp_path}}), []
    process = client.process_message

    def watch(message, *more):
        bars.append(message["content"].get("data", {}).get("text/html", ""))
        return process(message, *more)

    client.process_message = watch
    client.execute()
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    for cell in cells:
        shown = [output.get("data", {}) for output in cell.outputs]
        assert sum("image/png" in data for data in shown) == cell.source.count(".plot()")
        assert not any(data.get("text/html") for data in shown)
        assert [output for output in cell.outputs if output.get("name") == "stderr"] == []
    assert any("<progress" in bar for bar in bars)
    ranking = "".join(output.get("text", "") for output in cells[-2].outputs).split()[::2]
    assert ranking == ["tv", "default", "fbp"]
