"""Every method of `channelsolve` against QuTiP's evolution of a Choi state."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import qutip
from hypothesis import assume, event, given
from hypothesis import strategies as st

import qfid_plugin as qf

import qutip_reference as reference
from generated_cases import examples
from generated_scripts import listed, scripts

pytestmark = pytest.mark.slow
METHODS = {
    "white": ["exact", "hierarchy", "weak", "sampled"],
    "quasistatic": ["exact", "quasistatic", "hierarchy", "weak", "sampled"],
}


@examples(8)
@given(
    st.one_of(scripts(), scripts(commuting=True)),
    st.sampled_from(list(METHODS)),
    st.sampled_from([1e-3, 0.03]),
)
def test_channelsolve(script, kind, angle):
    dims, dim = script.state.dims[0], script.state.shape[0]
    # QuTiP starts afresh at each cut, on dim² states.
    assume(dim * sum(len(pulse.cuts) for _, pulse in script.terms if pulse) <= 120)
    start = qutip.Qobj(np.eye(dim).reshape(-1, 1) / np.sqrt(dim), dims=[dims * 2, [1]])
    if kind == "white":
        process = qf.WhiteNoise(5 * angle / np.sqrt(script.duration))
        choi = reference.white(script, process.gamma, start)[-1]
    else:
        process = qf.QuasiStaticNoise(angle / script.duration)
        choi = 0
        for field, weight in zip(*np.polynomial.hermite_e.hermegauss(4), strict=True):
            shift = [(process.sigma * field * matrix, pulse) for matrix, pulse in script.noise]
            shot = replace(script, hamiltonian=script.hamiltonian + shift)
            choi += weight / np.sqrt(2 * np.pi) * reference.white(shot, 0, start)[-1]
    expected = dim * choi.reshape((dim,) * 4).transpose(2, 0, 3, 1).reshape(dim**2, -1)
    # The reference's own error, and what rounding the time of a pulse's edges does.
    slopes = sum(m.norm("one") * p.peak * len(p.cuts) for m, p in script.hamiltonian if p)
    slack = 2e-8 + 8 * np.spacing(np.abs(script.times).max()) * slopes
    arguments = script.H, script.times, [(listed(script.noise), process)]
    keywords = script.keywords | {"ntraj": 256, "seeds": 1, "progress_bar": False}
    for method in METHODS[kind]:
        try:
            # Even a result that warns must lie within its error.
            with warnings.catch_warnings(action="ignore", category=qf.AccuracyWarning):
                result = qf.channelsolve(*arguments, method=method, **keywords)
        except ValueError as error:
            if f"method={method!r} does not hold" not in str(error):
                raise
            continue
        event(f"solved by {result.method}")
        assert np.abs(result.superoperator.full() - expected).max() <= result.error + slack, method
