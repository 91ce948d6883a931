"""Gates from the laboratory, each as the keyword arguments of its solver."""

import numpy as np
import qutip

import qfid_plugin as qf

X, Z = qutip.sigmax(), qutip.sigmaz()
CZ = np.diag([1.0, 1, 1, -1])


def qubit(H, decay, **measure):
    noise = [(Z / 2, qf.OUFieldNoise(0.03, 2)), (H, qf.QuasiStaticNoise(0.01))]
    c_ops = [np.sqrt(decay) * qutip.destroy(2)] if decay else []
    return {"H": H, "tlist": [0, 1], "noise_ops": noise, "c_ops": c_ops, **measure}


def rydberg(blockade, decay=4e-4):
    """A CZ gate between two atoms with the levels 0, 1 and r, by a phase-modulated pulse."""
    one, n = qutip.qeye(3), qutip.projection(3, 2, 2)
    up = (qutip.projection(3, 2, 1) & one) + (one & qutip.projection(3, 2, 1))

    def phase(t):
        return 2 * np.pi * 0.1122 * np.cos(1.0431 * t + 0.7318)

    drive = [
        [(up + up.dag()) / 2, lambda t: np.cos(phase(t))],
        [1j * (up - up.dag()) / 2, lambda t: np.sin(phase(t))],
    ]
    down = np.sqrt(decay) * qutip.projection(3, 1, 2)
    return {
        "H": [blockade * (n & n), *drive],
        "tlist": [0, 2 * np.pi * 1.215],
        "noise_ops": [
            (drive, qf.OUFieldNoise(0.004, 30)),
            ((n & one) + (one & n), qf.OUFieldNoise(0.005, 3)),
            (n & one, qf.QuasiStaticNoise(0.009)),
            (one & n, qf.QuasiStaticNoise(0.009)),
        ],
        "c_ops": [down & one, one & down] if decay else [],
        "subspace": [0, 1, 3, 4],
        "target": CZ,
        "up_to": "local_z",
    }


def ion(drift, *, gate):
    """A Mølmer–Sørensen gate with a warm, heating mode whose frequency drifts."""
    one, detuning = qutip.qeye(2), 2 * np.pi * 10
    a, thermal = one & one & qutip.destroy(8), qutip.thermal_dm(8, 0.1)
    spin = ((X & one) + (one & X)) & qutip.qeye(8)
    target, start = (0.25j * np.pi * (X & X)).expm(), qutip.basis([2, 2], [0, 0])
    measure = {"target": target, "rest": thermal}
    if not gate:
        measure = {"target": target * start, "psi0": start.proj() & thermal}
    return {
        "H": detuning * a.dag() * a + detuning / 4 * spin * (a + a.dag()),
        "tlist": [0, 2 * np.pi / detuning],
        "noise_ops": [(a.dag() * a, qf.QuasiStaticNoise(2 * np.pi * drift))],
        "c_ops": [np.sqrt(0.05) * a, np.sqrt(0.05) * a.dag()],
        "keep": [0, 1],
        **measure,
    }


def kerr_cat(loss):
    a = qutip.destroy(30)
    return {
        "H": -2 * np.pi * (a.dag() ** 2 - 4) * (a**2 - 4) + 0.2 * (a + a.dag()),
        "psi0": (qutip.coherent(30, 2) + 1j * qutip.coherent(30, -2)).unit(),
        "tlist": [0, 2],
        "noise_ops": [(a.dag() * a, qf.OUFieldNoise(2 * np.pi * 0.2, 1))],
        "c_ops": [np.sqrt(loss) * a] if loss else [],
    }


def solve(arguments, **options):
    return (qf.fidsolve if "psi0" in arguments else qf.gatesolve)(**arguments | options)
