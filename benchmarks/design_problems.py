"""The problems of the pulse-design benchmarks, as arguments of `optimize_pulse`."""

import numpy as np
import qutip

import qfid_plugin as qf

X, Y, Z = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()


def x_gate(noise_scale=1.0, segments=48, **limits):
    """An X gate in the time of six π pulses, under slow detuning and amplitude noise."""
    return {
        "drift": None,
        "controls": [X / 2, Y / 2],
        "tlist": np.linspace(0, 6 * np.pi, segments + 1),
        "noise_ops": [
            (Z / 2, qf.OUFieldNoise(0.02 * noise_scale, 30)),
            ("drive", qf.QuasiStaticNoise(0.02 * noise_scale)),
        ],
        "target": X,
        **(limits or {"bounds": (-1, 1)}),
    }


def blockade_cz(duration, amplitude_noise=0.0):
    """A CZ on two atoms with levels 0, 1 and r under perfect blockade, by the phase alone."""
    up, one = qutip.basis(3, 2) * qutip.basis(3, 1).dag(), qutip.qeye(3)
    allowed = (one & one) - (qutip.fock_dm(3, 2) & qutip.fock_dm(3, 2))
    raising = allowed * ((up & one) + (one & up))
    return {
        "drift": None,
        "controls": [(raising + raising.dag()) / 2, 1j * (raising - raising.dag()) / 2],
        "tlist": np.linspace(0, duration, 101),
        "noise_ops": [("drive", qf.QuasiStaticNoise(amplitude_noise))] if amplitude_noise else [],
        "target": np.diag([1, 1, 1, -1]),
        "subspace": [0, 1, 3, 4],
        "up_to": "local_z",
        "max_norm": 1.0,
        "phase_only": True,
    }


def sampled_infidelities(design, problem, ntraj):
    """The infidelity of each of `ntraj` new shots, or the one infidelity if there is no noise."""
    aim = {name: problem.get(name) for name in ("target", "subspace", "up_to")}
    ends = design.times[[0, -1]]
    if not design.noise_ops:
        return qf.gatesolve(design.H, ends, [], **aim).infidelity[-1:]
    options = {"method": "sampled", "ntraj": ntraj, "seeds": 2024, "progress_bar": False}
    return 1 - qf.gatesolve(design.H, ends, design.noise_ops, **aim, **options).samples[:, -1]
