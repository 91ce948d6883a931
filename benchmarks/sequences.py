"""Sequences and experiments: benchmarking, concatenated gates and a long spin lock.

Run `python benchmarks/sequences.py`. The comparison needs filter_functions.
"""

import numpy as np
import qutip

import qfid_plugin as qf

from timing import side_by_side

X, Y, Z = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()
PLUS = (qutip.basis(2, 0) + qutip.basis(2, 1)).unit()
GATE = 0.04  # µs


def pulse(axis, angle):
    drive = [[axis / 2, lambda t: 2 * angle / GATE * np.sin(np.pi * t / GATE) ** 2]]
    return qf.Step(drive, GATE, {"detuning": Z / 2, "amplitude": drive})


def flicker(amplitude):
    return qf.PowerLawNoise(amplitude, 1, f_min=1e-6, f_max=100)


def benchmarking():
    gates = [pulse(axis, angle) for axis in (X, Y) for angle in (np.pi / 2, -np.pi / 2, np.pi)]
    lengths, found = [1, 10, 30, 100, 300, 1000], []

    def run():
        experiments = qf.experiments.randomized_benchmarking(gates, lengths, count=50, seeds=1)
        noise = {"detuning": flicker(0.02), "amplitude": qf.QuasiStaticNoise(0.01)}
        found[:] = [qf.predict(experiments, noise, ntraj=1000, seeds=1, progress_bar=False)]

    print("Benchmarking, 6 × 50 sequences on 1000 paths:", *side_by_side(run, repeats=3))
    print("  survival", found[0].mean.mean(axis=1).round(4), "on", found[0].ntraj, "paths")


def concatenation():
    import filter_functions as ff

    axes, angles = [X, Y, X, Y], [np.pi / 2, np.pi / 2, np.pi, -np.pi / 2]
    order = np.random.default_rng(0).integers(4, size=1000)
    shape = 2 * np.sin(np.pi * (np.arange(16) + 0.5) / 16) ** 2 / GATE
    edges, steps, pulses = np.linspace(0, GATE, 17), [], []
    for axis, angle in zip(axes, angles, strict=True):
        H = qutip.QobjEvo([axis / 2, angle * np.r_[shape, 0]], tlist=edges, order=0)
        steps.append(qf.Step(H, GATE, {"detuning": Z / 2}))
        control, coupling = [[axis.full() / 2, angle * shape]], [[Z.full() / 2, np.ones(16), "Z"]]
        pulses.append(ff.PulseSequence(control, coupling, np.diff(edges)))

    def ours():
        noise = {"detuning": flicker(1e-5)}
        return qf.sequencesolve([steps[n] for n in order], None, noise).infidelity[-1]

    print(f"1000 concatenated gates: infidelity {ours():.4e}")
    for count in 300, 1000, 3000, 10000:
        omega = 2 * np.pi * np.geomspace(1e-6, 100, count)
        for each in pulses:
            each.cache_control_matrix(omega)

        def theirs(omega=omega):
            whole = ff.concatenate([pulses[n] for n in order], omega=omega)
            # It gives the entanglement infidelity, which is 3/2 of the average one.
            return ff.infidelity(whole, 2 * np.pi * 1e-5 / omega, omega)[0] * 2 / 3

        own, peer = side_by_side(ours, theirs, repeats=3)
        off = theirs() / ours() - 1
        print(f"  ours {own}; filter_functions on {count} frequencies {peer}, off by {off:.1%}")


def spin_lock():
    def run():
        lock = qf.Experiment([qf.Step(2 * np.pi * 10 * X / 2, 600, {"detuning": Z / 2})], PLUS)
        return qf.predict(lock, {"detuning": flicker(0.1)})

    found = run()
    print("A 600 µs spin lock at 10 MHz:", *side_by_side(run))
    print(f"  {found.mean:.5f} ± {found.error:.1g} ({found.method})")


if __name__ == "__main__":
    spin_lock()
    concatenation()
    benchmarking()
