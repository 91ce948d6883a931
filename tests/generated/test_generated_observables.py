"""`fidsolve(e_ops=)` against `mesolve`, on generated scripts."""

import warnings

import numpy as np
import pytest
import qutip
from hypothesis import event, given
from hypothesis import strategies as st

import qfid_plugin as qf

import qutip_reference as reference
from generated_cases import examples
from generated_scripts import listed, scripts

pytestmark = pytest.mark.slow


@examples(12)
@given(
    scripts(),
    st.booleans(),
    st.sampled_from([1e-3, 0.03, 0.3]),
    st.sampled_from(["auto", "auto", "weak", "sampled"]),
    st.integers(0, 100),
    st.booleans(),
)
def test_observables(script, white, strength, method, seed, mixed):
    dims, start = script.state.dims[0], script.state
    if mixed:
        start = 0.7 * start.proj() + 0.3 * qutip.rand_dm(dims, seed=seed)
    A, B = (qutip.rand_herm(dims, density=1, seed=seed + n) for n in (1, 2))
    first, duration = script.times[0], script.duration
    e_ops = [A, qutip.QobjEvo([A, [B, lambda t: (t - first) / duration]])]
    if white:
        process = qf.WhiteNoise(strength / np.sqrt(duration))
        states = np.array(reference.white(script, process.gamma, start))
    else:
        process = qf.QuasiStaticNoise(strength / duration)
        shots = reference.quasistatic(script, process.sigma, start)
        states = np.tensordot(reference.WEIGHTS, shots, 1)
    operators = np.array([[qutip.QobjEvo(op)(t).full() for t in script.times] for op in e_ops])
    expected = np.einsum("ktab,tba->kt", operators, states).real
    arguments = script.H, start, script.times, [(listed(script.noise), process)]
    keywords = {"method": method, "e_ops": e_ops, "ntraj": 256, "seeds": 1, "progress_bar": False}
    try:
        with warnings.catch_warnings(action="error", category=qf.AccuracyWarning):
            result = qf.fidsolve(*arguments, **keywords, **script.keywords)
    except qf.AccuracyWarning:
        return event("warned")
    except ValueError as error:
        if "method='weak' does not hold" not in str(error):
            raise
        return event("declined")
    event(f"solved by {result.method}")
    # The reference's own error, and what rounding the time of a pulse's edges does.
    slopes = sum(m.norm("one") * p.peak * len(p.cuts) for m, p in script.hamiltonian if p)
    angle = 4 * np.spacing(np.abs(script.times).max()) * slopes + 1e-8
    slack = 4 * (A.norm() + B.norm()) * angle
    factor = 5 if "(sampled)" in repr(result) else 2
    allowed = factor * np.array(result.expect_error) + slack
    assert np.all(np.abs(np.array(result.expect) - expected) <= allowed)
    if white:
        assert np.abs(np.array(result.lindblad_expect) - expected).max() <= slack
    return None
