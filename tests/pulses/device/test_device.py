import copy
import pickle
from math import tau

import numpy as np
import pytest

from qfid_plugin.pulses.device.ibm_terms import parse
from qfid_plugin.qiskit import ControlNoise, Device, PulseProgram, noiseless_gate, to_sse

VALUES = {"wq0": 31.0, "wq1": 30.4, "delta0": -2.1, "delta1": -2.0, "jq0q1": 0.012}
VALUES |= {"omegad0": 0.9, "omegad1": 0.7}
TERMS = [
    "_SUM[i,0,1,wq{i}/2*(I{i}-Z{i})]",
    "_SUM[i,0,1,delta{i}/2*O{i}*O{i}]",
    "_SUM[i,0,1,-delta{i}/2*O{i}]",
    "_SUM[i,0,1,omegad{i}*X{i}||D{i}]",
    "_SUM[i,0,0,jq{i}q{i+1}*(Sp{i}*Sm{i+1} + Sm{i}*Sp{i+1})]",
    "omegad0*X0||U0",
]
PROGRAM = PulseProgram.from_arrays(0.25e-9, {"u0": [0.3j] * 200, "d1": [0.1] * 50})


def configuration(unit=1.0, dt=0.25, extra=(), **changes):
    values = {name: unit * value for name, value in (VALUES | changes).items()}
    model = {"h_str": [*TERMS, *extra], "vars": values, "qub": {"0": 3, "1": 3}}
    model["description"] = "The variables are in 2*pi*GHz."
    return {"dt": dt, "hamiltonian": model, "u_channel_lo": [[{"q": 1, "scale": [1.0, 0.0]}]]}


@pytest.mark.parametrize(("unit", "dt"), [(1, 0.25), (1e9, 0.25), (1e9, 0.25e-9), (1, 0.25e-9)])
def test_units_come_from_magnitudes_and_are_converted_once(unit, dt):
    typed = Device(
        0.25e-9,
        [0.9e9, 0.7e9],
        frequencies=[31e9, 30.4e9],
        anharmonicities=[-2.1e9, -2.0e9],
        couplings={(0, 1): 12e6},
        controls={"u0": (0, 1)},
    )
    read = Device.from_backend(configuration(unit, dt), [0, 1])
    assert np.abs(noiseless_gate(PROGRAM, read) - noiseless_gate(PROGRAM, typed)).max() < 1e-8


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (configuration(1e3), "neither in rad/s nor in rad/ns"),
        (configuration(omegad0=0), "qubit 0 no drive strength"),
        (configuration(delta1=0), "qubit 1 no anharmonicity"),
        (configuration(wq0=float("nan")), "wq0"),
        (configuration(extra=["0.1*Z0*Z1"]), r"n\(0\) n\(1\)"),
        (configuration(extra=["0.1*Sp0*Sm1"]), "Hermitian"),
        (configuration(extra=["0.1*Y0||D0"]), "channel d0"),
        ({"dt": 4.0}, "no Hamiltonian"),
    ],
)
def test_a_backend_that_cannot_be_modelled_is_refused(given, message):
    with pytest.raises(ValueError, match=message):
        Device.from_backend(given, [0, 1])


def test_a_missing_value_on_one_qubit_leaves_the_rest_of_a_backend_usable():
    device = Device.from_backend(configuration(delta1=0))
    program = PulseProgram.from_arrays(0.25e-9, {"d0": [0.1]})
    assert noiseless_gate(program, device, qubits="active").shape == (2, 2)
    with pytest.raises(ValueError, match="qubit 1 no anharmonicity"):
        noiseless_gate(program, device)


def test_the_parser_follows_the_rules_of_arithmetic():
    parsed = parse(["2*np.pi*(a - 1e-1/2/5)*O0 - -3*(I0 - Z0)"], {"a": 1.5})[""]
    assert parsed == pytest.approx({(("n", 0),): tau * 1.49 + 6, (): 0})


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("print(1)*O0", "'print' is not a number"),
        ("np.sqrt(2)*O0", "'np' is not a number"),
        ("9**9**9", "'\\*' is not a number"),
        ("(" * 100 + "1" + ")" * 100, "nested more than"),
        ("-" * 100 + "1", "nested more than"),
        ("*".join(["X0"] * 40), "multiplies out"),
        ("1+" * 1000 + "1", "longer than"),
        ("_SUM[i,0,999999,_SUM[j,0,999999,1]]", "too many terms"),
        ("1/O0", "divides"),
        ("1e999*O0", "not finite"),
        ("(O0", "not closed"),
        ("O0*", "ends early"),
        ("O0)", "not expected"),
        ("X0||M0", "not a drive or control channel"),
    ],
)
def test_the_parser_refuses_what_is_not_a_small_hamiltonian(line, message):
    with pytest.raises(ValueError, match=f"Hamiltonian term.*{message}"):
        parse([line], {})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"rabi": 0.95}, "rabi of qubit 0 must be in rad/s"),
        ({"frequencies": 5.0}, "frequencies of qubit 0 must be in rad/s"),
        ({"anharmonicities": -330 * tau}, "anharmonicities of qubit 0 must be in rad/s"),
        ({"dt": 0.22}, "dt must be in seconds"),
        ({"levels": 3}, "anharmonicities must be given"),
        ({"t1": 50e-6, "t2": 101e-6}, "t2 of qubit 0 cannot exceed 2·t1"),
        ({"rabi": [1e8] * 2, "t1": [1.0] * 3}, "rabi has 2 entries"),
        ({"rabi": [1e8] * 2, "couplings": {(0, 1): 1e7}}, "frequencies must be given"),
        ({"frequencies": 3e10, "controls": {"u0": (0, 1)}}, "two different qubits of"),
        ({"envelope": "IBM"}, "envelope must be one of"),
        ({"phase_sign": 0}, "phase_sign"),
    ],
)
def test_bad_numbers_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        Device(**{"dt": 1e-9, "rabi": 1e8} | arguments)


def test_a_device_pickles_and_leaves_its_source_alone():
    given = configuration()
    before = copy.deepcopy(given)
    device = pickle.loads(pickle.dumps(Device.from_backend(given, [1, 0], levels=[2, 3])))
    assert given == before
    assert to_sse(PROGRAM, device, ControlNoise()).H.dims[0] == [3, 2]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"durations": {"SX": 2e-8}}, "durations has the key 'SX'.*Did you mean 'sx'"),
        ({"durations": {("meausre", 0): 1e-6}}, "Did you mean 'measure'"),
        ({"durations": {("cz", 0): 2e-8}}, "acts on two different qubits"),
        ({"durations": {("x", (0, 1)): 2e-8}}, "acts on one qubit"),
        ({"pulses": {"X": lambda qubits: None}}, "pulses has the key 'X'"),
    ],
)
def test_a_mistyped_gate_warns(arguments, message):
    with pytest.warns(UserWarning, match=message):
        Device(1e-9, [1e8] * 2).with_gates(**arguments)


@pytest.mark.filterwarnings("error")
def test_a_gate_with_a_pulse_may_have_any_name():
    device = Device(1e-9, [1e8] * 2).with_gates(pulses={"echo": lambda qubits: None})
    device.with_gates(durations={"echo": 2e-8, "measure_2": 1e-6, ("swap", (0, 1)): 1e-7})
