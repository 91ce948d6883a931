"""Every solver and method against `sesolve` and `mesolve`, on generated scripts.

Each has a target from QuTiP's own evolution, since a wrong H would cancel against itself. A method
that is forced may decline or warn. What it returns without doing so must be right.
"""

import warnings

import numpy as np
import pytest
import qutip
from hypothesis import event, given
from hypothesis import strategies as st

import qfid_plugin as qf

import qutip_reference as reference
from generated_cases import examples
from generated_scripts import Script, envelopes, listed, runs, scripts
from systems import PLUS, Z

pytestmark = pytest.mark.slow
SAMPLING = {"ntraj": 256, "seeds": 1, "progress_bar": False}
# The rms angle that the noise turns by over the whole run.
STRENGTHS = st.sampled_from([1e-3, 0.03, 0.3])
KINDS = st.sampled_from(["white", "quasistatic"])


def noise_and_states(script, kind, strength, start):
    """`noise_ops`, and QuTiP's `(shots, times)` density matrices with the weight of each shot."""
    if kind == "white":
        process = qf.WhiteNoise(strength / np.sqrt(script.duration))
        states, weights = np.array([reference.white(script, process.gamma, start)]), np.ones(1)
    else:
        process = qf.QuasiStaticNoise(strength / script.duration)
        states, weights = reference.quasistatic(script, process.sigma, start), reference.WEIGHTS
    return [(listed(script.noise), process)], states, weights


def overlaps(kets, states):
    kets = np.array([ket.full().ravel() for ket in kets])
    return np.einsum("ta,...tab,tb->...t", kets.conj(), states, kets).real


def tolerance(script, fidelity):
    """The integrators' error, and what rounding the time of a pulse's edges does."""
    slopes = sum(m.norm("one") * p.peak * len(p.cuts) for m, p in script.hamiltonian if p)
    angle = 4 * np.spacing(np.abs(script.times).max()) * slopes + 1e-8
    return 2e-9 + 2 * angle * np.sqrt(np.abs(1 - fidelity)) + angle**2


def solved(solver, *arguments, method, **keywords):
    """The result; or None if it warned, or if a forced method declined."""
    try:
        with warnings.catch_warnings(action="error", category=qf.AccuracyWarning):
            result = solver(*arguments, method=method, **keywords, **SAMPLING)
    except qf.AccuracyWarning as warning:
        event(f"warned, {method}: {str(warning)[:30]}")
        return None
    except ValueError as error:
        if f"method={method!r} does not hold" not in str(error):
            raise
        event("declined")
        return None
    event(f"solved by {result.method}")
    return result


def assert_mean(script, result, expected):
    allowed = 5 * result.stderr + 3 * result.error * (1 - expected) + tolerance(script, expected)
    assert np.all(np.abs(result.mean - expected) <= allowed), (result.mean - expected, allowed)


@examples(36)
@given(
    scripts(), KINDS, STRENGTHS, st.sampled_from(["weak", "quasistatic", "sampled"]), st.booleans()
)
def test_fidsolve(script, kind, strength, forced, moving):
    ideal = [U * script.state for U in reference.noiseless(script)]
    targets = ideal if moving else [ideal[-1]] * len(ideal)
    noise, states, weights = noise_and_states(script, kind, strength, script.state)
    expected = weights @ overlaps(targets, states)
    arguments = script.H, script.state, script.times, noise
    for method in "auto", forced:
        target = targets if moving else targets[-1]
        if result := solved(
            qf.fidsolve, *arguments, method=method, target=target, **script.keywords
        ):
            assert_mean(script, result, expected)


@examples(16)
@given(scripts(), KINDS, STRENGTHS, st.sampled_from(["auto", "auto", "weak", "sampled"]))
def test_gatesolve(script, kind, strength, method):
    ideal, dims, dim = reference.noiseless(script), script.state.dims[0], script.state.shape[0]

    def choi_state(U):
        return qutip.Qobj(U.full().reshape(-1, 1) / np.sqrt(dim), dims=[dims * 2, [1]])

    noise, states, weights = noise_and_states(script, kind, strength, choi_state(ideal[0]))
    entanglement = weights @ overlaps([choi_state(ideal[-1])] * len(ideal), states)
    keywords = script.keywords | {"target": ideal[-1]}
    if result := solved(qf.gatesolve, script.H, script.times, noise, method=method, **keywords):
        assert_mean(script, result, (dim * entanglement + 1) / (dim + 1))


@examples(20)
@given(scripts(lossy=False), STRENGTHS, st.sampled_from(["auto", "weak"]))
def test_without_a_target_and_the_baseline(script, strength, method):
    ideal = [U * script.state for U in reference.noiseless(script)]
    noise, states, weights = noise_and_states(script, "white", strength, script.state)
    expected = weights @ overlaps(ideal, states)
    arguments = script.H, script.state, script.times, noise
    if result := solved(qf.fidsolve, *arguments, method=method, **script.keywords):
        assert_mean(script, result, expected)
        assert np.all(np.abs(result.lindblad - expected) <= tolerance(script, expected))
        event(f"baseline by {result.lindblad_solver}")


@examples(20)
@given(scripts(lossy=False, commuting=True), KINDS, STRENGTHS)
def test_the_exact_method(script, kind, strength):
    target = reference.noiseless(script)[-1] * script.state
    noise, states, weights = noise_and_states(script, kind, strength, script.state)
    arguments = script.H, script.state, script.times, noise
    result = qf.fidsolve(*arguments, method="exact", target=target, **script.keywords)
    assert_mean(script, result, weights @ overlaps([target] * len(script.times), states))


@examples(24)
@given(scripts(), KINDS, STRENGTHS)
def test_momentsolve(script, kind, strength):
    target = reference.noiseless(script)[-1] * script.state
    noise, states, weights = noise_and_states(script, kind, strength, script.state)
    shots = overlaps([target] * len(script.times), states)
    order = 1 if kind == "white" else 2
    arguments = script.H, script.state, script.times, noise
    try:
        result = qf.momentsolve(*arguments, order=order, target=target, **script.keywords)
    except qf.AccuracyWarning as warning:
        event(f"warned: {str(warning)[:30]}")
        return
    for n in range(1, order + 1):
        difference = result.moment(n) - weights @ shots**n
        assert np.all(np.abs(difference) <= n * (1e-7 + tolerance(script, weights @ shots)))


@examples(10)
@given(scripts(), STRENGTHS)
def test_ssesolve(script, strength):
    target = reference.noiseless(script)[-1] * script.state
    noise, states, weights = noise_and_states(script, "white", strength, script.state)
    expected = weights @ overlaps([target] * len(script.times), states)
    arguments = script.H, script.state, script.times, noise
    try:
        run = qf.ssesolve(*arguments, e_ops=[target.proj()], **script.keywords, **SAMPLING)
    except qf.AccuracyWarning as warning:
        event(f"warned: {str(warning)[:30]}")
        return
    stderr = run.std_expect[0] / np.sqrt(SAMPLING["ntraj"])
    allowed = 5 * stderr + 3 * run.step_error + 1e-7 + tolerance(script, expected)
    assert np.all(np.abs(run.expect[0] - expected) <= allowed)


@examples(20)
@given(st.data(), runs(), st.booleans())
def test_productsolve(data, times, alike):
    first = data.draw(envelopes(times, {}))
    shapes = [first, first if alike else data.draw(envelopes(times, {}))]
    terms = [(Z / (1 if pulse is None else pulse.peak), pulse) for pulse in shapes]
    process = qf.QuasiStaticNoise(0.2 / (times[-1] - times[0]))
    try:
        result = qf.productsolve([(0 * Z, PLUS, listed([t])) for t in terms], times, process)
    except ValueError:
        assert not alike
        return
    one = qutip.qeye(2)
    noise = [(terms[0][0] & one, shapes[0]), (one & terms[1][0], shapes[1])]
    script = Script(times, [], noise, [], "list", PLUS & PLUS, {})
    states = reference.quasistatic(script, process.sigma, script.state)
    assert_mean(script, result, reference.WEIGHTS @ overlaps([script.state] * len(times), states))
