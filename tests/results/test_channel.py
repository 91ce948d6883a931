"""How a `ChannelResult` prints, plots and saves."""

import json
from itertools import product
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import qutip

import qfid_plugin as qf

X, Y, Z, ONE = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz(), qutip.qeye(2)
STORED = Path(__file__).parent / "saved" / "v1-channel.npz"


@pytest.fixture(scope="module")
def flip():
    noise = (Z / 2, qf.OUFieldNoise(0.3, 2))
    return qf.channelsolve(np.pi / 2 * X, [0, 1], noise, c_ops=[0.1 * qutip.destroy(2)])


def drawn(result):
    ax = result.plot()
    plt.close(ax.figure)
    return np.array(ax.images[0].get_array()), [label.get_text() for label in ax.get_xticklabels()]


def test_it_prints_its_infidelity_or_its_leakage(flip):
    assert "gate infidelity  0.00924111" in repr(flip)
    assert "0.00924111</td>" in flip._repr_html_()
    leaky = repr(
        qf.channelsolve(
            qutip.projection(3, 1, 2) + qutip.projection(3, 2, 1), [0, 1], [], subspace=[0, 1]
        )
    )
    assert f"leakage          {np.sin(1) ** 2 / 2:.6g}" in leaky
    assert "infidelity" not in leaky


def test_the_plot_shows_the_pauli_transfer_matrix_less_the_noiseless_one():
    H, c_ops = (X & Y) + 0.5 * (Z & ONE), [0.3 * (ONE & qutip.sigmam())]
    change = qutip.liouvillian(H, c_ops).expm() - qutip.liouvillian(H).expm()
    paulis = [a & b for a, b in product([ONE, X, Y, Z], repeat=2)]
    matrix, labels = drawn(qf.channelsolve(H, [0, 1], [], c_ops=c_ops))
    expected = [[(a * change(b)).tr() / 4 for b in paulis] for a in paulis]
    np.testing.assert_allclose(matrix, expected, atol=1e-9)
    assert labels[:5] == ["II", "IX", "IY", "IZ", "XI"]


def test_a_qutrit_is_plotted_with_gell_mann_matrices():
    number = qutip.num(3)
    matrix, labels = drawn(qf.channelsolve(0 * number, [0, 1], (number, qf.WhiteNoise(0.5))))
    assert labels == ["I", "X01", "Y01", "X02", "Y02", "X12", "Y12", "Z1", "Z2"]
    gaps = np.array([0, 1, 1, 2, 2, 1, 1, 0, 0])
    np.testing.assert_allclose(matrix, np.diag(np.expm1(-(gaps**2) / 8)), atol=1e-12)


def test_it_is_saved_whole(tmp_path):
    noise = (Z & ONE, qf.WhiteNoise(0.1))
    result = qf.channelsolve(X & X, [0, 1], noise, engine="numpy", ntraj=64, seeds=1)
    result.save(tmp_path / "channel.npz")
    loaded = qf.load(tmp_path / "channel.npz")
    assert loaded.superoperator == result.superoperator
    assert (loaded.error, loaded.stderr, repr(loaded)) == (
        result.error,
        result.stderr,
        repr(result),
    )


def test_a_stored_file_opens(flip):
    stored = qf.load(STORED)
    np.testing.assert_allclose(stored.superoperator.full(), flip.superoperator.full(), atol=1e-8)
    np.testing.assert_allclose(drawn(stored)[0], drawn(flip)[0], atol=1e-8)
    assert stored.method == "hierarchy"


@pytest.mark.parametrize(
    ("entries", "arrays", "message"),
    [
        ({"dims": [3]}, {}, "do not fit"),
        ({"method": "guess"}, {}, "its method is 'guess'"),
        ({"error": -1}, {}, "its error is -1"),
        ({"version": 2}, {}, "Upgrade"),
        ({}, {"choi": np.full((4, 4), np.nan + 0j)}, "finite"),
        ({}, {"choi": np.zeros((4, 3), complex)}, "shape"),
    ],
)
def test_damage_is_reported(tmp_path, entries, arrays, message):
    with np.load(STORED) as stored:
        header = json.dumps(json.loads(stored["header"].tobytes()) | entries).encode()
        changed = dict(stored) | arrays | {"header": np.frombuffer(header, np.uint8)}
    np.savez(tmp_path / "damaged.npz", **changed)
    with pytest.raises(ValueError, match=message):
        qf.load(tmp_path / "damaged.npz")
