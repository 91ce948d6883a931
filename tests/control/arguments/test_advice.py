"""Each error of `optimize_pulse` that gives advice, and what following it gives."""

import numpy as np
import pytest
import qutip

import qfid_plugin as qf

from design_systems import QUADRATURES, X, Y, Z

GROUND, EXCITED, ONE = qutip.basis(2, 0), qutip.basis(2, 1), qutip.qeye(2)
TIMES = np.linspace(0, 6, 7)
TIGHT = {"atol": 1e-12, "rtol": 1e-10}


def design(drift=None, controls=QUADRATURES, **options):
    defaults = {"target": X, "bounds": (-1, 1), "effort": 0.01, "seeds": 1}
    return qf.optimize_pulse(drift, controls, TIMES, **defaults | options)


def test_ladder_operators_are_sent_to_their_quadratures():
    a, target = qutip.destroy(2), (-0.4j * (X + 2 * Y)).expm()
    with pytest.raises(ValueError, match=r"\[a \+ a.dag\(\), 1j \* \(a - a.dag\(\)\)\]") as error:
        design(controls=[a, a.dag()])
    assert "c_ops" not in str(error.value)
    found, gate = design(controls=[a + a.dag(), 1j * (a - a.dag())], target=target), ONE
    for field in found.amplitudes @ [1, 1j]:
        gate = (-1j * (field * a + np.conj(field) * a.dag())).expm() * gate
    assert abs((target.dag() * gate).tr()) == pytest.approx(2, abs=1e-8)


@pytest.mark.slow
def test_a_liouvillian_drift_is_sent_to_c_ops():
    drift, decay = 0.2 * Z, 0.05 * qutip.destroy(2)
    liouvillian, aim = qutip.liouvillian(drift, [decay]), {"psi0": GROUND, "target": EXCITED}
    with pytest.raises(TypeError, match=r"drift=None and c_ops=\[the Liouvillian\]"):
        design(liouvillian, **aim)
    apart, whole = design(drift, c_ops=[decay], **aim), design(c_ops=[liouvillian], **aim)
    for found, H in (apart, apart.H), (whole, whole.H + drift):
        final = qutip.mesolve(H, GROUND, TIMES, [decay], options=dict(TIGHT)).states[-1]
        assert found.result.infidelity[-1] == pytest.approx(final[0, 0].real, rel=1e-4)
        assert final[0, 0].real < 0.005


def test_keep_is_sent_to_a_projector_or_a_subspace():
    drift, controls = 0.1 * (Z & Z), [operator & ONE for operator in QUADRATURES]
    start = GROUND & (GROUND + EXCITED).unit()
    with pytest.raises(TypeError, match=r"keep=.*ket.proj\(\) & qutip.qeye\(n\).*subspace"):
        design(drift, controls, psi0=start, target=EXCITED, keep=0)
    found = design(drift, controls, psi0=start, target=EXCITED.proj() & ONE)
    final = qutip.sesolve(found.H, start, TIMES, options=TIGHT).states[-1]
    assert final.ptrace(0)[1, 1].real == pytest.approx(1, abs=1e-7)
    found = design(drift, controls, subspace=[0, 2])
    gate = qutip.sesolve(found.H, ONE & ONE, TIMES, options=TIGHT).states[-1]
    assert abs(gate[0, 2] + gate[2, 0]) == pytest.approx(2, abs=1e-7)


@pytest.mark.parametrize(
    ("change", "advice"),
    [
        ({"seed": 1}, "Use seeds="),
        ({"max_nrom": 1}, "Did you mean max_norm="),
        ({"timeout": 1}, "Use time_limit="),
        ({"method": "weak"}, "design.noise_ops to gatesolve"),
        ({"args": {}}, "Leave it out"),
        ({"options": {"atol": 1e-9}}, "Leave it out"),
        ({"colour": 1}, "Its arguments are drift, controls"),
        ({"controls": [qutip.liouvillian(X)]}, "Give the Hamiltonian"),
        ({"target": EXCITED}, "give psi0"),
        ({"target": qutip.qdiags([0.8, 0.1])}, "give psi0"),
        ({"psi0": GROUND}, "To design a gate, leave out psi0"),
        ({"psi0": GROUND, "target": ONE / 2}, "projector. To judge a state on some"),
        ({"psi0": GROUND, "target": 0 * ONE}, "target is zero"),
        ({"max_norm": {(0, 2): 1}}, "keys of max_norm"),
        ({"max_norm": {"01": 1}}, "key of max_norm"),
    ],
)
def test_advice_names_what_optimize_pulse_takes(change, advice):
    with pytest.raises((TypeError, ValueError), match=advice):
        design(**change)


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_drift_alone_draws_no_advice_on_phases():
    assert design(controls=[Z & ONE], target=Z & ONE).reached_target
