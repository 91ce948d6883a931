import copy

import numpy as np
import pytest
import qutip
import scipy.linalg
import scipy.sparse
from scipy.interpolate import CubicSpline, PPoly

import qfid_plugin as qf
from qfid_plugin.problem.grid import step_grid
from qfid_plugin.problem.propagation import noiseless
from qfid_plugin.problem.qutip.adapter import state_problem

from systems import ONE, PLUS, ZERO, X, Y, Z

NOISE = qf.WhiteNoise(0.1)
TIMES = 1 + np.linspace(0, 1.5, 60) ** 2
ARGS = {"w": 1.3}
FORMS = {
    "function": [Z, [X, lambda t: np.cos(1.3 * t)]],
    "named argument": [Z, [X, lambda t, w: np.cos(w * t)]],
    "args dictionary": [Z, [X, lambda t, args: np.cos(args["w"] * t)]],
    "string": [Z, [X, "cos(w * t)"]],
    "array": [Z, [X, np.cos(1.3 * TIMES)]],
    "spline": [Z, [X, CubicSpline(TIMES, np.cos(1.3 * TIMES))]],
    "QobjEvo": qutip.QobjEvo([Z, [X, lambda t, w: np.cos(w * t)]], args={"w": 0}),
    "QobjEvo of arrays": qutip.QobjEvo([Z, [X, np.cos(1.3 * TIMES)]], tlist=TIMES),
    "QobjEvo of a callable": qutip.QobjEvo(lambda t, w: Z + X * np.cos(w * t), args={"w": 0}),
    "callable": lambda t, w: Z + X * np.cos(w * t),
    "callable of arrays": lambda t, args: Z.full() + X.full() * np.cos(args["w"] * t),
    "NumPy and SciPy": [Z.full(), [scipy.sparse.csr_array(X.full()), "cos(w * t)"]],
    "dense and number": [[Z.to("dense") / 2, 2], [X.to("dia"), "cos(w * t)"]],
    "non-Hermitian terms": [
        Z,
        [qutip.sigmap(), "cos(w * t) + 1j * t"],
        [qutip.sigmam(), "cos(w * t) - 1j * t"],
        [Y, "t"],
    ],
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*cython", "ignore:The signature")
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_time_dependence_matches_sesolve(form):
    options = {"atol": 1e-12, "rtol": 1e-12}
    expected = qutip.sesolve(FORMS["function"], ZERO, TIMES, options=options).states
    problem = state_problem(FORMS[form], ZERO, TIMES, (FORMS[form], NOISE), args=ARGS)
    tolerance = 1e-5 if "array" in form or form == "spline" else 1e-8
    assert noiseless(problem) == pytest.approx(
        np.array([s.full() for s in expected]), abs=tolerance
    )
    noise = problem.sources[0].operator
    at_end = noise.combine(noise.values(problem.elapsed[-1:]))[0]
    assert at_end == pytest.approx((Z + X * np.cos(1.3 * TIMES[-1])).full(), abs=1e-9)


@pytest.mark.parametrize("points", [2, 267, 268, 800])
def test_a_square_pulse_is_not_stepped_over(points):
    H = [2 * np.pi * 0.002 * X, lambda t: 100 <= t <= 600]
    problem = state_problem(H, ZERO, np.linspace(0, 700, points), [])
    angle = 2 * np.pi * 0.002 * np.clip(problem.times - 100, 0, 500)
    assert noiseless(problem)[:, 1, 0] == pytest.approx(-1j * np.sin(angle), abs=1e-11)
    grid = step_grid(problem, dt=33.0).points
    assert [np.abs(grid - edge).min() for edge in (100, 600)] == pytest.approx([0, 0], abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("width", [1e-2, 1e-4, 1e-6])
def test_a_narrow_smooth_pulse_between_outputs_is_found(width):
    H = [Z, [X, lambda t: np.exp(-(((t - 0.31416) / width) ** 2)) / width]]
    problem = state_problem(H, ZERO, [0, 1], [])
    cuts = 0.31416 + width * np.linspace(-7, 7, 4001)
    state = scipy.linalg.expm(-1j * cuts[0] * Z.full()) @ ZERO.full()
    for left, right in zip(cuts, cuts[1:], strict=False):
        generator = Z.full() + X.full() * H[1][1]((left + right) / 2)
        state = scipy.linalg.expm(-1j * (right - left) * generator) @ state
    state = scipy.linalg.expm(-1j * (1 - cuts[-1]) * Z.full()) @ state
    assert noiseless(problem)[-1] == pytest.approx(state, abs=1e-7)


@pytest.mark.parametrize("unit", [1.0, 1e-9])
def test_piecewise_constant_controls_equal_the_product_of_exponentials(unit):
    values = np.random.default_rng(0).normal(size=(2, 41))
    knots = unit * np.arange(41.0) / 9
    H = qutip.QobjEvo([[X / unit, values[0]], [Y / unit, values[1]]], tlist=knots, order=0)
    state = ZERO.full()
    for x, y in values.T[:-1]:
        state = scipy.linalg.expm(-1j / 9 * (x * X + y * Y).full()) @ state
    problem = state_problem(H, ZERO, knots[[0, -1]], [])
    assert noiseless(problem)[-1] == pytest.approx(state, abs=1e-12)


def test_an_array_on_uneven_nanosecond_times():
    times = 1e-9 * np.linspace(0, 2, 30) ** 2
    problem = state_problem([X, 1e18 * times], ZERO, times, [])
    assert noiseless(problem)[-1, 0, 0] == pytest.approx(np.cos(8), abs=1e-10)


@pytest.mark.parametrize(
    "psi0", [PLUS.proj(), PLUS.full(), PLUS.full().ravel(), PLUS.proj().full()]
)
def test_forms_of_the_state(psi0):
    result = qf.fidsolve(Z, psi0, [5, 6], [Z, NOISE])
    assert result.mean[-1] == pytest.approx((1 + np.exp(-0.02)) / 2, abs=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"H": qutip.sigmap()}, "H must be Hermitian"),
        ({"H": [X, lambda t: 1j * (t > 0.5)]}, "H must be Hermitian"),
        ({"H": 1e9 * Z + 1e-2j * X}, "H must be Hermitian"),
        ({"H": np.nan * X.full()}, "H must be finite"),
        ({"H": [X, lambda t: np.nan if t > 0.5 else 0]}, "coefficient of H is NaN"),
        ({"H": [X, lambda t, w: w]}, "coefficient of H .*evaluate"),
        ({"H": [X, np.ones(5)]}, r"coefficient of H has shape \(5,\), but tlist has 2"),
        ({"H": [X, lambda t: hash(t) % 7]}, "coefficient of H varies too fast"),
        ({"H": np.ones((2, 3))}, "H must be a square matrix"),
        ({"H": ZERO}, "H must be an operator"),
        ({"H": qutip.liouvillian(X)}, "H must be an operator"),
        ({"H": "X"}, "H must be a Qobj"),
        ({"H": None}, "H must be a Qobj"),
        ({"H": []}, "H must be a square matrix"),
        ({"noise_ops": (qutip.sigmap(), NOISE)}, r"noise_ops\[0\] must be Hermitian"),
        ({"noise_ops": (Z & Z, NOISE)}, r"noise_ops\[0\] has dimension 4, but H has dimension 2"),
        ({"noise_ops": [(Z, 0.1)]}, r"noise_ops\[0\] ends in float"),
        ({"noise_ops": (NOISE, Z)}, r"noise_ops\[0\] ends in Qobj"),
        ({"noise_ops": [Z]}, r"noise_ops\[0\] is not a pair"),
        ({"noise_ops": NOISE}, "noise_ops must be a list"),
        ({"tlist": [0, 2, 1]}, r"tlist must be strictly increasing, but tlist\[2\]"),
        ({"tlist": [0, np.nan]}, "tlist must be finite"),
        ({"tlist": 1.0}, "tlist must list at least two"),
        ({"psi0": 2 * ZERO}, "psi0 must be normalised"),
        ({"psi0": ONE / 2}, "psi0 must be a pure state"),
        ({"psi0": np.diag([1 - 1e-7, 1e-7])}, "psi0 must be a pure state"),
        ({"psi0": X}, "psi0 must be a state, but is an operator"),
        ({"psi0": ZERO.dag()}, "psi0 must be a ket"),
        ({"psi0": qutip.basis(3, 0)}, "psi0 has dimension 3"),
        ({"target": X}, "target must be a state"),
        ({"c_ops": [qutip.destroy(3)]}, r"c_ops\[0\] has dimension 3"),
        ({"subspace": [0, 2]}, "subspace must hold distinct indices below 2"),
        ({"args": 3}, "args must be a dictionary"),
        ({"method": "fast"}, "method must be one of"),
        ({"engine": "gpu"}, "engine must be one of"),
        ({"engine": "ssesolve", "method": "exact"}, "engine applies to sampling"),
        ({"scheme": "explicit1.5"}, "scheme 'explicit1.5' is not valid here"),
        ({"scheme": "milstein"}, "scheme 'milstein' .* needs c_ops"),
        ({"ntraj": 0}, "ntraj must be at least 2"),
        ({"ntraj": 2.5}, "ntraj must be an integer"),
        ({"ntraj": 10**12, "method": "sampled"}, "ntraj = .* past the limit of 4 GB"),
        ({"dt": -1}, "dt must be positive"),
        ({"dt": 1e-12, "method": "sampled"}, "time steps, past the limit"),
        ({"executor": 4}, "executor must be"),
    ],
)
def test_bad_input_names_the_argument_and_the_cause(arguments, message):
    given = {"H": X, "psi0": ZERO, "tlist": [0, 1], "noise_ops": (Z, NOISE)} | arguments
    with pytest.raises((TypeError, ValueError), match=message):
        qf.fidsolve(**given)


def test_tensor_structures_must_agree():
    with pytest.raises(ValueError, match=r"psi0 has tensor dimensions \[3, 2\]"):
        qf.fidsolve(qutip.qeye([2, 3]), qutip.basis([3, 2], [0, 0]), [0, 1], [])


@pytest.mark.slow
def test_inputs_are_neither_changed_nor_kept():
    given = [
        [X.full(), np.linspace(1, 2, 4)],
        np.array([1.0, 0]),
        np.arange(4.0),
        [(X.full(), NOISE)],
    ]
    before = copy.deepcopy(given)
    result = qf.fidsolve(*given, target=given[1])
    np.testing.assert_equal(given, before)
    given[0][1][:], given[2][:] = 0, 0
    again = qf.fidsolve(*before, target=before[1])
    assert np.array_equal(result.times, again.times)
    assert np.array_equal(result.lindblad, again.lindblad)


def test_a_users_process_must_start_at_zero():
    class Unanchored(qf.GaussianNoise):
        def covariance(self, t, s):
            return np.exp(-np.abs(t - s))

    with pytest.raises(ValueError, match="Unanchored .* must start at 0"):
        qf.fidsolve(Z, PLUS, [0, 1], (Z, Unanchored()))


@pytest.mark.parametrize(
    "shape",
    [lambda x: 1.0 * (abs(x) < 0.5), lambda x: np.exp(-np.pi * x**2)],
    ids=["square", "smooth"],
)
def test_every_pulse_of_a_sparse_sequence_is_found(shape):
    """Most of these pulses fall between the points of the first scan."""

    def sequence(t):
        return shape(((t + 1.3e-6) % 1e-4 - 5e-5) / 8e-9) / 8e-9

    problem = state_problem([0.1 * X, sequence], ZERO, [0, 1e-3], [])
    assert noiseless(problem)[-1, 0, 0] == pytest.approx(np.cos(1), abs=1e-8)


def test_a_pulse_too_brief_to_search_for_warns_of_others():
    with pytest.warns(qf.AccuracyWarning, match="Others like it are missed"):
        problem = state_problem([X, lambda t: 1e9 * (0 <= t - 0.5 < 1e-9)], ZERO, [0, 1], [])
    assert noiseless(problem)[-1, 0, 0] == pytest.approx(np.cos(1), abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "shape", [lambda t: abs(t * 300 % 1 - 0.5), lambda t: np.cos(3e4 * t), lambda t: t**0.5]
)
def test_corners_and_carriers_are_not_taken_for_brief_pulses(shape):
    calls = []
    state_problem([X, lambda t: calls.append(t) or shape(t)], ZERO, [0, 1], [])
    assert len(calls) < 2**21


def test_a_time_axis_that_qutip_misreads_is_never_solved_wrongly():
    knots, values = 1e-9 * np.array([0, 4, 5, 9]), 1e8 * np.array([1, -2, 3, 0])
    exact = [X, PPoly(values[None, :-1], knots)]
    assert noiseless(state_problem(exact, ZERO, knots, []))[-1, 0, 0] == pytest.approx(np.cos(1.4))
    H = qutip.QobjEvo([X, values], tlist=knots, order=0)
    if H(6e-9) == 3e8 * X:
        pytest.skip("this QuTiP reads such an axis correctly")
    with pytest.raises(ValueError, match="QuTiP misreads"):
        state_problem(H, ZERO, knots, [])
