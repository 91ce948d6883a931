"""The manual's examples and the tutorials, run as a reader would run them."""

import re
import subprocess
import sys
from importlib.util import find_spec

import nbclient
import nbformat
import pytest

from manual import ROOT, examples, run_section

MARKDOWN = sorted(ROOT.glob("docs/*.md"))
# test_recipes.py runs the recipes, each where its package is installed.
PAGES = [page for page in MARKDOWN if examples(page.read_text("utf-8")) and page.stem != "recipes"]
NOTEBOOKS = sorted(ROOT.glob("tutorials/*.ipynb"))
# What a page or notebook needs. By default that is Numba, without which most would be slow.
NEEDS = {
    "qiskit-pulses": ["qiskit.pulse"],
    "4a_qiskit_pulses": ["qiskit.pulse"],
    "qiskit-circuits": ["qiskit_aer"],
    "openpulse": ["openpulse"],
    "simulator": ["numba", "qiskit_aer"],
    "4b_qiskit_circuits": ["numba", "qiskit_aer"],
    "wide-circuits": ["numba", "stim"],
    "4c_wide_circuit": ["numba", "stim", "qiskit_ibm_runtime"],
}
STRICT = (
    "import warnings, qfid_plugin; warnings.simplefilter('error', qfid_plugin.AccuracyWarning)\n"
)


def stem(path):
    return path.stem


def skip_unless_runnable(path):
    for module in NEEDS.get(path.stem, ["numba"]):
        if not find_spec(module):
            pytest.skip(f"needs {module}")


def run_page(page, folder):
    """What the page's examples print."""
    script = folder / "examples.py"
    script.write_text(STRICT + examples(page.read_text("utf-8")), "utf-8")
    command = [sys.executable, "-X", "utf8", script]
    run = subprocess.run(command, cwd=folder, capture_output=True, encoding="utf-8")
    assert run.returncode == 0, run.stderr
    return run.stdout


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=stem)
def test_the_examples_of_each_page_run(page, tmp_path):
    skip_unless_runnable(page)
    run_page(page, tmp_path)


@pytest.mark.slow
def test_the_readme_prints_the_numbers_in_its_comments(tmp_path):
    readme = ROOT / "README.md"
    quoted = re.findall(r"^print.*# (\S+):", readme.read_text("utf-8"), re.MULTILINE)
    assert quoted
    assert run_page(readme, tmp_path).split() == quoted


def test_the_example_of_a_new_process_has_its_closed_form():
    found = run_section("extending.md", "A noise process, and its test")
    assert abs(found["ramsey"].mean[-1] - found["expected"]) < 4 * found["ramsey"].stderr[-1]


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=stem)
def test_each_tutorial_runs_and_its_conclusions_hold(path, tmp_path, monkeypatch):
    skip_unless_runnable(path)
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.insert(0, nbformat.v4.new_code_cell(STRICT))
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=600)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=stem)
def test_each_tutorial_is_stored_as_the_manual_shows_it(path):
    code = [cell for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "code"]
    for cell in code:
        assert cell.execution_count, "commit notebooks with their outputs"
        assert all(output.get("name") != "stderr" for output in cell.outputs), cell.outputs
        if re.search(r"^\s*assert ", cell.source, re.MULTILINE):
            assert "check" in cell.metadata.get("tags", ()), cell.source
            assert cell.metadata.get("jupyter", {}).get("source_hidden"), cell.source
