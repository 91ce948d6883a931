"""Systems that the tests of pulse design share."""

import numpy as np
import qutip

import qfid_plugin as qf

X, Y, Z = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()
QUADRATURES = [X / 2, Y / 2]
CZ = np.diag([1, 1, 1, -1])


def qubit_noise(scale=1.0):
    return [
        (Z / 2, qf.OUFieldNoise(0.02 * scale, 30)),
        ("drive", qf.QuasiStaticNoise(0.02 * scale)),
    ]


def design_x_gate(segments=12, duration=3 * np.pi, noise=None, **options):
    """A quick design of an X gate."""
    defaults = {"target": X, "effort": 0.01, "ntraj": 400, "seeds": 1}
    if "max_norm" not in options:
        defaults["bounds"] = (-1, 1)
    times = np.linspace(0, duration, segments + 1)
    noise = qubit_noise() if noise is None else noise
    return qf.optimize_pulse(None, QUADRATURES, times, noise, **defaults | options)


def blockade_controls():
    """The quadratures of a drive on two atoms with levels 0, 1 and r, of which rr is blockaded."""
    up, one = qutip.basis(3, 2) * qutip.basis(3, 1).dag(), qutip.qeye(3)
    allowed = (one & one) - (qutip.fock_dm(3, 2) & qutip.fock_dm(3, 2))
    raising = allowed * ((up & one) + (one & up))
    return [(raising + raising.dag()) / 2, 1j * (raising - raising.dag()) / 2]


BLOCKADE = {"target": CZ, "subspace": [0, 1, 3, 4], "up_to": "local_z"}


def transmon(anharmonicity):
    """The drift, the two quadratures and the number operator of three levels."""
    a, n = qutip.destroy(3), qutip.num(3)
    return anharmonicity * n * (n - 1) / 2, [(a + a.dag()) / 2, 1j * (a.dag() - a) / 2], n
