"""What a type checker makes of a user's script. The `lint` session runs this."""

import re
from pathlib import Path

import pytest

api = pytest.importorskip("mypy.api")

ROOT = Path(__file__).parent.parent
SCRIPT = """\
import numpy as np
import qutip

import qfid_plugin as qf

X, zero, noise = qutip.sigmax(), qutip.basis(2, 0), qf.WhiteNoise(0.1)
mean: float = qf.fidsolve(X, zero, [0, 1], (X, noise), method="exact").mean[-1]
qf.fidsolve([X, [X, np.sin]], [1, 0], np.arange(3), [(X, noise), (np.eye(2), 2 * noise)], seeds=1)
qf.gatesolve(X, [0, 1], [], target=X, c_ops=[X], engine="compiled")
device, program = qf.qiskit.Device(1e-9, 1e8), qf.qiskit.PulseProgram.from_arrays(1e-9, {})
qf.qiskit.estimate(program, device, qf.qiskit.ControlNoise(amplitude=noise), ntraj=10)
saved: qf.FidelityResult = qf.load("result.npz").merge(qf.load("other.npz"))
budget = qf.load("budget.npz")
assert isinstance(budget, qf.NoiseBudget)
budget.scale.is_integer()

budget.scal  # fails: attr-defined
qf.load("result.npz").meen  # fails: union-attr
qf.fidsolv  # fails: attr-defined
qf.qiskit.estimat  # fails: attr-defined
qf.fidsolve(X, zero, [0, 1], (X, noise), method="typo")  # fails: arg-type
qf.fidsolve(X, zero, [0, 1], noise)  # fails: arg-type
qf.fidsolve(X, 1.0, [0, 1], [])  # fails: arg-type
qf.qiskit.estimate(program, device, noise)  # fails: arg-type
qf.qiskit.estimate(program, device, qf.qiskit.ControlNoise()).meen  # fails: attr-defined
"""


@pytest.mark.slow
def test_mistakes_fail_the_type_check_and_nothing_else_does(tmp_path, monkeypatch):
    script = tmp_path / "script.py"
    script.write_text(SCRIPT)
    monkeypatch.chdir(ROOT)
    report = api.run([str(script)])[0]
    found = set(re.findall(r"script\.py:(\d+): error: .*\[([a-z-]+)\]$", report, re.MULTILINE))
    lines = enumerate(SCRIPT.splitlines(), start=1)
    assert found == {(str(n), line.split("fails: ")[1]) for n, line in lines if "fails" in line}
