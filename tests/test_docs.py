"""The manual's examples and the tutorials, run as a reader would run them."""

import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import nbclient
import nbformat
import pytest

ROOT = Path(__file__).parent.parent
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    p
    for p in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if EXAMPLE.search(p.read_text("utf-8"))
]
NEED_PULSE = {"qiskit-pulses", "4a_qiskit_pulses"}
QUICK_WITHOUT_NUMBA = NEED_PULSE | {"README", "openpulse", "qiskit-circuits"}
STRICT = (
    "import warnings, qfid_plugin; warnings.simplefilter('error', qfid_plugin.AccuracyWarning)\n"
)


def skip_unless_runnable(path):
    if path.stem in NEED_PULSE and not find_spec("qiskit.pulse"):
        pytest.skip("needs Qiskit 1.4")
    if path.stem not in QUICK_WITHOUT_NUMBA:
        pytest.importorskip("numba")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_examples_of_each_page_run(page, tmp_path):
    skip_unless_runnable(page)
    script = tmp_path / "examples.py"
    script.write_text(STRICT + "\n".join(EXAMPLE.findall(page.read_text("utf-8"))), "utf-8")
    run = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize("path", sorted(ROOT.glob("tutorials/*.ipynb")), ids=lambda path: path.stem)
def test_each_tutorial_runs_and_its_conclusions_hold(path, tmp_path, monkeypatch):
    skip_unless_runnable(path)
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert all(cell.execution_count for cell in code), "commit notebooks with their outputs"
    notebook.cells.insert(0, nbformat.v4.new_code_cell(STRICT))
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=600)
