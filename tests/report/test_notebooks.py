from pathlib import Path

import nbformat
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[2] / "notebooks").glob("*.ipynb"))


def test_the_notebooks_run_and_draw(tmp_path, monkeypatch):
    for name in ("IPYTHONDIR", "JUPYTER_RUNTIME_DIR", "JUPYTER_DATA_DIR"):
        monkeypatch.setenv(name, str(tmp_path / name))
    monkeypatch.setenv("PLOTLY_RENDERER", "plotly_mimetype")
    assert len(NOTEBOOKS) == 4
    # One kernel, emptied between them, spares importing torch for each.
    joined = nbformat.v4.new_notebook()
    for path in NOTEBOOKS:
        notebook = nbformat.read(path, as_version=4)
        nbformat.validate(notebook)
        assert not any(cell.get("outputs") for cell in notebook.cells), f"clear the outputs of {path.name}"
        sources = [cell.source for cell in notebook.cells if cell.cell_type == "code"]
        joined.cells += map(nbformat.v4.new_code_cell, ["%reset -f", *sources])

    options = {"timeout": 900, "startup_timeout": 300, "resources": {"metadata": {"path": str(tmp_path)}}}
    NotebookClient(joined, kernel_name="python3", **options).execute()
    for cell in joined.cells:
        if "htsdl.plot(" in cell.source:
            assert cell.outputs[-1].data["application/vnd.plotly.v1+json"]["data"], cell.source
