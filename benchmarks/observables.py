"""`fidsolve(e_ops=)` beside the calls that it replaces, and `filter_function`.

filter_functions is an optional reference; its row is left out if it is not installed.
"""

from importlib.util import find_spec

import numpy as np
import qutip

import qfid_plugin as qf

from timing import side_by_side

X, Y, Z = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()


def observables(name, H, sigma, duration):
    noise = (Z / 2, qf.OUFieldNoise(sigma, 2))
    problem = (H, (qutip.basis(2, 0) + 1j * qutip.basis(2, 1)).unit(), np.linspace(0, duration, 51))
    given = {"seeds": 1, "progress_bar": False}

    def together():
        result = qf.fidsolve(*problem, noise, e_ops=[X, Y, Z], **given)
        return result.mean, result.expect

    def apart():
        run = qf.ssesolve(*problem, noise, e_ops=[X, Y, Z], **given)
        return qf.fidsolve(*problem, noise, **given).mean, run.expect

    ours, before = side_by_side(together, apart)
    print(f"{name}: with e_ops {ours}; fidsolve and then ssesolve {before}")


def filter_function():
    import filter_functions as ff

    knots, frequencies = np.linspace(0, 1, 201), np.linspace(0, 20, 400)
    controls = np.pi * np.array([np.sin(np.pi * knots) ** 2, 0.4 * np.sin(2 * np.pi * knots)])
    H = qutip.QobjEvo([[X, controls[0]], [Y, controls[1]]], tlist=knots, order=0)

    def ours():
        return qf.filter_function(H, [0, 1], Z, frequencies)

    def peer():
        pulse = ff.PulseSequence(
            [[X.full(), controls[0, :-1]], [Y.full(), controls[1, :-1]]],
            [[Z.full(), np.ones(200)]],
            np.diff(knots),
        )
        # Its F is that of the entanglement fidelity times d; the gate average is d/(d + 1) of that.
        return pulse.get_filter_function(2 * np.pi * frequencies)[0, 0].real / 3

    own, theirs = side_by_side(ours, peer)
    difference = np.abs(ours() / peer() - 1).max()
    print(
        f"Filter function, 200 segments: {own}; filter_functions {theirs}; within {difference:.0e}"
    )


if __name__ == "__main__":
    observables("Ramsey fringe (exact)", np.pi * Z, 0.3, 6)
    observables("Weak noise on a π pulse", np.pi / 2 * X, 0.02, 1)
    observables("Rabi flops (sampled)", np.pi / 2 * X, 0.3, 20)
    if find_spec("filter_functions"):
        filter_function()
