"""Inputs that QuTiP scripts ordinarily hold, and what a call that misfits is told to write."""

import inspect
import math
import pickle

import numpy as np
import pytest
import qutip
from scipy.integrate import quad
from scipy.interpolate import interp1d, make_interp_spline

import qfid_plugin as qf
from qfid_plugin.problem.qutip.argument_reader import Reader
from qfid_plugin.problem.qutip.keywords import explains_keywords
from qfid_plugin.problem.qutip.spaces import as_qobj

from systems import ZERO, X, Z

STATIC = (Z, qf.QuasiStaticNoise(0.05))
no_cython_warning = pytest.mark.filterwarnings("ignore:.*cython")


def area(H, times, args=None, breakpoints=None):
    """The integral of the coefficient of X."""
    operator = Reader(times, args, breakpoints).operator("H", H)
    duration = times[-1] - times[0]
    return duration * operator.combine(operator.means(np.array([0, duration])))[0, 0, 1].real


@pytest.mark.slow
@no_cython_warning
@pytest.mark.parametrize(
    "H",
    [
        [Z, [X, lambda t: np.sin(t) / t]],
        [Z, [X, lambda t: math.sin(t) / t]],
        [Z, [X, "sin(t) / t"]],
        pytest.param(lambda t: Z.full() + X.full() * math.sin(t) / t, marks=pytest.mark.slow),
    ],
    ids=["NaN", "ZeroDivisionError", "string", "operator"],
)
def test_a_function_may_be_undefined_at_a_point(H):
    result = qf.momentsolve(H, ZERO, np.linspace(-3, 3, 30), STATIC, order=1)
    assert result.mean[-1] == pytest.approx(0.9961527, abs=1e-7)


@pytest.mark.parametrize(
    ("function", "times", "expected"),
    [
        (lambda t: (1 - math.cos(t)) / t**2, [-3, 3], lambda t: np.sinc(t / 2 / np.pi) ** 2 / 2),
        (lambda t: (1 - math.cos(t)) / t**2, [0, 3], lambda t: np.sinc(t / 2 / np.pi) ** 2 / 2),
        (lambda t: (np.exp(t) - 1) / t, [-1, 1], lambda t: np.expm1(t) / t if t else 1),
        (
            lambda t: np.cos(np.pi * t / 0.6) / (1 - (t / 0.3) ** 2),
            np.linspace(0, 1, 11),
            lambda t: np.pi / 2 * np.sinc((1 - t / 0.3) / 2) / (1 + t / 0.3),
        ),
        (lambda t: math.exp(-1 / (t * (1 - t))), [0, 1], None),
        (lambda t: t * math.log(t), [0, 2], None),
        (lambda t: t / abs(t), [-1, 0, 3], np.sign),
        (lambda t: 1 / t, [1, 2], None),
        (lambda t: [1.0, 3.0][int(2 * t)], [0, 1], None),
    ],
    ids=["0/0²", "at the start", "exp", "raised cosine", "bump", "log", "sign", "outside", "table"],
)
def test_other_isolated_gaps_leave_the_area_unchanged(function, times, expected):
    true = quad(expected or function, times[0], times[-1], epsabs=1e-11)[0]
    assert area([X, function], times) == pytest.approx(true, abs=1e-8)


def test_a_pulse_that_starts_as_the_run_ends_is_no_pole():
    assert area([X, lambda t: t + 100 * (t >= 0.3)], [0, 0.1 * 3]) == pytest.approx(0.045)


@pytest.mark.parametrize(
    ("function", "error", "message"),
    [
        (lambda t: 1 / t, ValueError, "t = 0: ZeroDivisionError"),
        (lambda t: 1 / np.sqrt(abs(t)), ValueError, "NaN or infinite at t = 0"),
        (lambda t: np.tan(t + 1), ValueError, "infinite at t = 0.570796"),
        (lambda t: abs(np.cos(t + 1)) ** -0.5, ValueError, "infinite at t = 0.570796"),
        (lambda t: math.sqrt(0.5 - t), ValueError, "evaluated at t = 0.5"),
        (lambda t: np.nan if abs(t) < 1e-3 else 1, ValueError, "NaN or infinite"),
        (lambda t: X, TypeError, "must return a number, but returns Qobj"),
    ],
)
def test_a_pole_or_an_undefined_stretch_is_refused(function, error, message):
    with pytest.raises(error, match=f"coefficient of H .*{message}"):
        area([X, function], [-1, 1])


@no_cython_warning
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*too brief to search")
@pytest.mark.parametrize(
    ("wrap", "centre"), [(list, "13.3217"), (qutip.QobjEvo, "13.3217"), (list, "centre")]
)
def test_a_brief_pulse_in_a_string_is_found_whether_or_not_it_is_compiled(wrap, centre):
    """The pulse is too brief for a finer scan, which would only make the test slow."""
    text = f"0.01 + 0.001*(t-10) + 564189.58*exp(-((t-{centre})/0.000001)**2)"
    found = area(wrap([X, text]), [0, 20], {"centre": 13.3217})
    assert math.cos(found) ** 2 == pytest.approx(0.1313, abs=1e-4)


@pytest.mark.parametrize("wrap", [list, qutip.QobjEvo], ids=["list", "QobjEvo"])
def test_a_drive_that_is_also_a_noise_operator_is_read_once(wrap):
    calls = []
    drive, reader = wrap([X, lambda t: calls.append(t) or t]), Reader([0, 1])
    reader.operator("H", [Z, drive] if wrap is list else Z + drive)
    once = len(calls)
    reader.operator("S", drive)
    assert len(calls) < once + 10


def unmarked(width, square):
    """A pulse of area 1 at t = e, which no number in the function gives away."""

    def function(t):
        x = (t - math.exp(1)) / width
        return math.sin(t) + (abs(x) < 0.5 if square else math.exp(-math.pi * x**2)) / width

    return function


@pytest.mark.parametrize("width", [1e-6, 1e-8])
@pytest.mark.parametrize("square", [False, True])
@pytest.mark.parametrize("offsets", [[0], [-0.5, 0.5], [0, 1e9]], ids=["centre", "ends", "late"])
def test_breakpoints_show_a_pulse_that_cannot_be_found(width, square, offsets):
    found = area([X, unmarked(width, square)], [1, 4], None, math.e + width * np.array(offsets))
    assert found == pytest.approx(math.cos(1) - math.cos(4) + 1, abs=1e-6)


def test_breakpoints_reach_a_function_that_returns_operators():
    pulse, x = unmarked(1e-7, True), X.full()
    assert area(lambda t: pulse(t) * x, [0, 2 * np.pi], None, math.e) == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"H": [X, [1, [2, 3]]]}, "coefficient of H must hold numbers"),
        ({"H": [X, make_interp_spline([0, 1], np.eye(2), k=1)]}, "must be a scalar-valued spline"),
        ({"H": lambda t: [X, [Z, np.sin]]}, "what H returns must be a Qobj"),
        ({"H": lambda t: X if t < 0.5 else None}, "H does not return a matrix .* t = 0.5"),
        ({"H": [X, interp1d([0, 0.9], [0, 1])]}, r"at t = 0.9000.*value \(0.9000"),
        ({"subspace": [[0], [0, 1]]}, "subspace must be a list of basis indices"),
    ],
)
def test_no_raw_exception_reaches_the_user(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        qf.fidsolve(**{"H": X, "psi0": ZERO, "tlist": [0, 1], "noise_ops": STATIC} | arguments)


@pytest.mark.parametrize("breakpoints", [[5, 6], [np.nan], "0.5", [1j]])
def test_bad_breakpoints_are_named(breakpoints):
    with pytest.raises((TypeError, ValueError), match="breakpoints"):
        Reader([0, 1], None, breakpoints)


FORMS = {
    "coefficient": [X, lambda t, w: w * t],
    "operator": lambda t, w: w * t * X.full(),
    "any keyword": [X, lambda t, **args: args["w"] * t],
    "dictionary": [X, lambda t, args: args["w"] * t * args["t"] / 7],
}


@pytest.mark.parametrize("form", FORMS)
def test_args_may_hold_a_key_t(form):
    assert area(FORMS[form], [0, 1], {"t": 7.0, "w": 3.0}) == pytest.approx(1.5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The signature")
def test_the_dictionary_style_of_functions():
    def operator(t, parameters):
        return parameters["w"] * t * X

    expected = qf.fidsolve([X, lambda t: 3 * t], ZERO, [0, 1], STATIC)
    with qutip.CoreOptions(function_coefficient_style="dict"):
        for H in [X, lambda t, p: p["w"] * t], qutip.QobjEvo(operator, args={"w": 0}):
            result = qf.fidsolve(H, ZERO, [0, 1], STATIC, args={"w": 3})
            assert result.mean == pytest.approx(expected.mean, abs=1e-9)
            assert result.lindblad == pytest.approx(expected.lindblad, abs=1e-9)
        assert area([X, np.sin], [0, np.pi], {"out": 1}) == pytest.approx(2)


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        ({"options": {"atol": 1e-9}}, "no argument options=. Leave it out.*rtol= sets"),
        ({"e_ops": [Z]}, r"no argument e_ops=.*ssesolve\(..., e_ops="),
        ({"sc_ops": [Z]}, "classical.*WhiteNoise"),
        ({"rho0": ZERO}, "Use psi0="),
        ({"ntraj": 5}, "does not sample"),
        ({"targt": ZERO}, "Did you mean target="),
        ({"colour": 1}, "Its arguments are H, psi0"),
        ({"args": {"_step_func_coeff": True}}, r"QobjEvo\(H, tlist=tlist, order=0\)"),
        ({"args": {"psi": qutip.SESolver.StateFeedback()}}, "feedback"),
        ({"noise_ops": (Z, np.ones(9))}, r"ends in ndarray.*RecordedNoise\(times, paths"),
        ({"noise_ops": [(Z, [0.1, 0.2])]}, "RecordedNoise"),
        ({"noise_ops": (Z, 0.1)}, r"WhiteNoise\(gamma\)"),
        ({"noise_ops": (Z, lambda w: 1.0)}, "SpectralNoise.from_function"),
        ({"noise_ops": (Z, qutip.DrudeLorentzEnvironment(1, 1, 1))}, "from_environment"),
        ({"noise_ops": (Z, qf.WhiteNoise)}, r"Call it .* WhiteNoise\(...\)"),
        ({"noise_ops": STATIC[::-1]}, "The operator comes first"),
        ({"noise_ops": [[STATIC, STATIC]]}, "To join lists of pairs"),
        ({"noise_ops": [Z, X]}, "pass collapse operators as c_ops="),
        ({"noise_ops": None}, r"pass \[\]"),
    ],
)
def test_a_habit_from_a_script_is_told_what_to_write(arguments, advice):
    with pytest.raises((TypeError, ValueError), match=advice):
        qf.momentsolve(**{"H": X, "psi0": ZERO, "tlist": [0, 1], "noise_ops": STATIC} | arguments)


def test_the_positions_of_mesolve_are_explained():
    with pytest.raises(TypeError, match=r"takes \(H, psi0, tlist, noise_ops\).*c_ops= by name"):
        qf.momentsolve(X, ZERO, [0, 1], [], [Z])
    with pytest.raises(TypeError, match="missing .*noise_ops.*WhiteNoise"):
        qf.momentsolve(X, ZERO, [0, 1], c_ops=[Z])


def test_explaining_keywords_keeps_the_function():
    def function(a, *, executor=None):
        return a

    explained = explains_keywords(function)
    assert (explained(3), inspect.signature(explained)) == (3, inspect.signature(function))
    assert pickle.loads(pickle.dumps(qf.momentsolve)) is qf.momentsolve
    with pytest.raises(TypeError, match="pass executor="):
        explained(3, num_cpus=2)


def special_spaces():
    yield qutip.enr_destroy([2] * 4, 1)[0]
    yield qutip.enr_destroy([2, 2], 2)[0]
    yield qutip.enr_destroy([5], 2)[0]
    if hasattr(qutip, "direct_sum"):
        yield qutip.direct_sum([[X, None], [None, X & Z]])


@pytest.mark.parametrize("operator", [*special_spaces(), X & Z, X], ids=lambda op: str(op.dims[0]))
def test_states_come_back_on_the_space_of_the_operators(operator):
    reader, size = Reader([0, 1]), operator.shape[0]
    reader.operator("H", operator)
    dims, column = pickle.loads(pickle.dumps(reader.dims)), np.arange(size)[:, None] + 1j
    assert math.prod(dims) == size
    np.testing.assert_allclose((operator @ as_qobj(column, dims)).full(), operator.full() @ column)
    assert as_qobj(column @ column.conj().T, dims) == as_qobj(column, dims).proj()
    assert not as_qobj(column @ column.T, dims).isherm
