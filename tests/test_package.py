import subprocess
import sys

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


def test_an_analytic_answer_needs_neither_qiskit_nor_numba():
    code = (
        "import sys, qutip, qfid_plugin as qf;"
        "qf.fidsolve(qutip.sigmax(), [1, 0], [0, 1], (qutip.sigmaz(), qf.WhiteNoise(0.01))).mean;"
        "print(*sorted({'qiskit', 'numba'} & set(sys.modules)))"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert run.stdout.strip() == ""


def test_qutip_lists_the_plugin(capsys):
    qutip.about()
    assert f"qfid_plugin: {qf.__version__}" in capsys.readouterr().out
