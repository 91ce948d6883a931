import ast
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest
import qutip

import qfid_plugin as qf


def test_importing_loads_nothing_heavy():
    code = (
        "import sys, qfid_plugin; print({'qiskit', 'numba', 'matplotlib.pyplot'} & {*sys.modules})"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert run.stdout.strip() == "set()"


def test_every_public_name_resolves():
    assert all(getattr(qf, name).__doc__ for name in dir(qf))


@pytest.mark.slow
def test_an_analytic_answer_needs_neither_qiskit_nor_numba():
    code = (
        "import sys, qutip, qfid_plugin as qf;"
        "qf.fidsolve(qutip.sigmax(), [1, 0], [0, 1], (qutip.sigmaz(), qf.WhiteNoise(0.01))).mean;"
        "print(*sorted({'qiskit', 'numba'} & set(sys.modules)))"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert run.stdout.strip() == ""


@pytest.mark.slow
def test_no_two_modules_or_classes_share_a_name():
    files = [p for p in Path(qf.__file__).parent.rglob("*.py") if p.stem != "__init__"]
    nodes = [node for p in files for node in ast.parse(p.read_text("utf-8")).body]
    classes = [node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef)]
    for names in ([p.stem for p in files], classes):
        assert [name for name, count in Counter(names).items() if count > 1] == []


def test_qutip_lists_the_plugin(capsys):
    qutip.about()
    assert f"qfid_plugin: {qf.__version__}" in capsys.readouterr().out
