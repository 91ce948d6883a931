"""Randomized benchmarking, against Qiskit's Cliffords, closed forms and matrix exponentials."""

import subprocess
import sys
from collections import Counter
from functools import reduce
from math import pi

import numpy as np
import pytest
import qutip
from qiskit.quantum_info import Clifford, Operator
from scipy.linalg import expm
from scipy.stats import chisquare

import qfid_plugin as qf
from qfid_plugin.experiments import randomized_benchmarking

X, Y, Z, ONE = (m.full() for m in (qutip.sigmax(), qutip.sigmay(), qutip.sigmaz(), qutip.qeye(2)))
H, S, CZ = (X + Z) / 2**0.5, np.diag([1, 1j]), np.diag([1.0, 1, 1, -1])
LOCAL = [np.kron(*pair) for gate in (H, S) for pair in ((gate, ONE), (ONE, gate))]
WAIT = qf.Step(0 * Z, 1, {"detuning": Z / 2})


def product(matrices, dim=2):
    return reduce(lambda total, each: each @ total, matrices, np.eye(dim))


def first_words(gates, count, dim=2):
    """The words of uniformly drawn Cliffords: what comes before an interleaved marker."""
    marker = np.eye(dim)
    (found,) = randomized_benchmarking(gates, [count], count=1, interleave=marker, seeds=1)
    words = [[]]
    for each in found[0].sequence:
        words.append([]) if each is marker else words[-1].append(each)
    return words[:-1]


def pulse(generator):
    return qf.Step(generator, 1, {"amplitude": generator})


@pytest.mark.parametrize(
    ("gates", "interleave"),
    [([H, S], None), ([H, S], H @ S), ([*LOCAL, CZ], None), ([*LOCAL, CZ], CZ @ LOCAL[0])],
)
def test_every_sequence_is_the_identity(gates, interleave):
    found = randomized_benchmarking(gates, [0, 1, 7], count=6, interleave=interleave, seeds=1)
    assert np.shape(found) == (3, 6)
    dim = len(gates[0])
    assert all(Operator(product(e.sequence, dim)).equiv(np.eye(dim)) for e in np.ravel(found))


def test_one_qubit_cliffords_are_uniform():
    words = Counter(tuple(map(id, word)) for word in first_words([H, S], 4800))
    matrices = ([{id(H): H, id(S): S}[each] for each in word] for word in words)
    assert len({str(Clifford.from_matrix(product(word))) for word in matrices}) == 24 == len(words)
    assert chisquare(list(words.values())).pvalue > 1e-3


def test_the_usual_pulses_make_a_clifford_in_1_875_gates():
    turns = (0, pi, pi / 2, -pi / 2)
    gates = [pulse(turn * axis / 2) for axis in (X, Y) for turn in turns[axis is Y :]]
    words = {tuple(map(id, word)) for word in first_words(gates, 500)}
    assert (len(words), sum(map(len, words))) == (24, 45)


def test_two_qubit_cliffords_have_the_known_numbers_of_cz():
    """Where only CZ takes time, the group falls into four classes of known sizes."""
    cz = pulse(pi * np.diag([0, 0, 0, 1]))
    found = Counter(sum(each is cz for each in word) for word in first_words([*LOCAL, cz], 4000, 4))
    assert set(found) == {0, 1, 2, 3}
    expected = 4000 * np.array([576, 5184, 5184, 576]) / 11520
    assert chisquare([found[n] for n in range(4)], expected).pvalue > 1e-3


def test_a_seed_fixes_the_cliffords_whatever_the_gates():
    others = [expm(-0.25j * pi * X), expm(-0.25j * pi * Y)]
    pairs = zip(first_words([H, S], 30), first_words(others, 30), strict=True)
    assert all(Operator(product(ours)).equiv(product(theirs)) for ours, theirs in pairs)


@pytest.mark.slow
def test_static_detuning_gives_the_known_mean_and_spread():
    found = randomized_benchmarking([H, S], [10, 100], count=200, interleave=WAIT, seeds=1)
    survivals = qf.predict(found, {"detuning": qf.QuasiStaticNoise(0.03)}, seeds=1).mean
    errors = survivals.std(axis=1) / 200**0.5
    assert np.all(abs(survivals.mean(axis=1) - [0.998506, 0.985640]) < 4 * errors)
    # The infidelities are nearly exponential, which gives these standard errors.
    assert survivals[1].std() == pytest.approx(0.0138, abs=4 * 2**0.5 * errors[1])
    assert np.median(survivals[1]) == pytest.approx(0.9899, abs=4 * errors[1])


def test_leakage_and_calibration_errors_count():
    a, n = qutip.destroy(3).full(), np.diag([0, 1, 2])
    x90 = 1.03 * pi / 4 * (a + a.T) - 7 * n @ (n - np.eye(3))
    step, z90 = qf.Step(x90, 1, {"detuning": n}), np.diag([1, 1j, -1])
    (found,) = randomized_benchmarking(
        {"x": step, "z": z90}, [12], count=4, subspace=[0, 1], seeds=1
    )
    played = ([expm(-1j * x90) if each is step else each for each in e.sequence] for e in found)
    expected = np.array([abs(product(each, 3)[0, 0]) ** 2 for each in played])
    assert 0.5 < expected.min() < 0.99
    quiet = {"detuning": qf.QuasiStaticNoise(1e-9)}
    assert qf.predict(found, quiet).mean == pytest.approx(expected, abs=1e-6)


def test_a_gate_may_be_a_list_and_qubits_keep_their_dims():
    dims = [[2, 2], [2, 2]]
    gates = [qutip.Qobj(each, dims=dims) for each in LOCAL]
    zz = qutip.Qobj(pi * np.diag([0, 0, 0, 1]), dims=dims)
    cnot = [gates[0], qf.Step(zz, 1, {"amplitude": zz}), gates[0], gates[2]]
    found = randomized_benchmarking([*gates, cnot], [3], count=3, interleave=cnot, seeds=1)
    assert found[0][0].psi0 == qutip.basis([2, 2], [0, 0])
    assert qf.predict(found, {"amplitude": qf.QuasiStaticNoise(1e-9)}).mean == pytest.approx(1)


def test_a_gate_that_is_never_played_warns():
    with pytest.warns(UserWarning, match=r"No sequence plays gates\[2\]"):
        randomized_benchmarking([H, S, pulse(pi / 2 * X)], [1], count=1)


@pytest.mark.parametrize(
    ("gates", "more", "message"),
    [
        ([H, X], {}, "only 8 of the 24"),
        (LOCAL, {}, "only 576 of the 11520"),
        ([H, S**0.5], {}, r"gates\[1\] must be a Clifford"),
        ({"h": H, "s": 2 * S}, {}, r"gates\['s'\] must be a Step or a unitary"),
        ([H, S, CZ], {}, r"gates\[2\] has dimension 4, but gates\[0\]"),
        ([H, S], {"interleave": pulse(0.4 * X)}, "interleave must be a Clifford"),
        ([H, S], {"interleave": [WAIT, CZ]}, r"interleave\[1\] has dimension 4"),
        ([np.eye(3)], {}, "act on 3 states.*subspace"),
        ([np.eye(3)[::-1]], {"subspace": [0, 1]}, "leakage included"),
        ([H, S], {"count": 0}, "count must be at least 1"),
        ([H, S], {"lengths": [1, -1]}, r"lengths\[1\]"),
        ([H, S], {"lengths": 5}, "lengths must be a list"),
        ([H, S], {"lengths": [10**12]}, "past the limit"),
        ([H, "s"], {}, r"gates\[1\]"),
        (H, {}, "gates must be a list"),
    ],
)
def test_bad_input_is_named(gates, more, message):
    with pytest.raises((ValueError, TypeError), match=message):
        randomized_benchmarking(gates, **{"lengths": [2], "count": 2} | more)


@pytest.mark.slow
def test_it_needs_no_qiskit():
    code = (
        "import sys, numpy as np, qfid_plugin as qf;"
        "gates = [np.array([[1, 1], [1, -1]]) / 2**0.5, np.diag([1, 1j])];"
        "qf.experiments.randomized_benchmarking(gates, [2], count=1);"
        "sys.exit('qiskit' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
