"""Tabulated noise: the weak mean on 1/f noise against references, and how the cost grows.

filter_functions is an optional reference; its row is left out if it is not installed.
"""

from functools import partial

import numpy as np
import qutip

import qfid_plugin as qf
from qfid_plugin.noise.processes.base import gaussian_increments

from timing import side_by_side

X, Z = qutip.sigmax(), qutip.sigmaz()
AMPLITUDE, F_MIN, F_MAX = 1e-6, 1e-4, 1e3
# The Rabi frequency and the duration of each segment.
PULSES = {
    "π pulse": ([np.pi], [1.0]),
    "spin echo": ([0, 10 * np.pi, 0], [1, 0.1, 1]),
    "8 π pulses": ([0, 10 * np.pi, 0] * 8, [0.2, 0.1, 0.2] * 8),
}


def ours(rates, durations):
    edges = np.r_[0, np.cumsum(durations)]
    H = qutip.QobjEvo([[X / 2, np.r_[rates, 0.0]]], tlist=edges, order=0)
    noise = (Z / 2, qf.PowerLawNoise(AMPLITUDE, 1, F_MIN, F_MAX))
    return qf.gatesolve(H, edges[[0, -1]], noise, method="weak").infidelity[-1]


def by_quadrature(rates, durations):
    """Z/2 turns in a plane, so the filter function is a sum of sincs."""
    f = np.geomspace(F_MIN, F_MAX, 40001)
    rates, durations = np.array(rates)[:, None], np.array(durations)[:, None]
    middles = np.cumsum(durations, axis=0) - durations / 2
    angles = np.cumsum(rates * durations, axis=0) - rates * durations / 2
    total = 0
    for sign in (1, -1):
        waves = np.exp(1j * (2 * np.pi * f * middles + sign * angles))
        widths = durations * np.sinc((f + sign * rates / (2 * np.pi)) * durations)
        total += np.abs(np.sum(waves * widths, axis=0)) ** 2 / 12
    return AMPLITUDE * np.sum(total[1:] + total[:-1]) / 2 * np.log(f[1] / f[0])


def by_filter_functions(rates, durations):
    import filter_functions as ff

    noise = [[Z.full() / 2, np.ones(len(rates))]]
    pulse = ff.PulseSequence([[X.full() / 2, rates]], noise, durations)
    w = 2 * np.pi * np.geomspace(F_MIN, F_MAX, 4001)
    # It returns the entanglement infidelity, which for a qubit is 3/2 of the average one.
    return 2 / 3 * ff.infidelity(pulse, AMPLITUDE * 2 * np.pi / w, w).sum()


def accuracy():
    references = {"quadrature": by_quadrature}
    try:
        by_filter_functions(*PULSES["π pulse"])
        references["filter_functions"] = by_filter_functions
    except ImportError:
        print("filter_functions is not installed.\n")
    print("| Pulse | Reference | Infidelity | Difference | Time | Reference's time |")
    print("|---|---|---|---|---|---|")
    for name, pulse in PULSES.items():
        functions = [partial(function, *pulse) for function in (ours, *references.values())]
        value, *expected = (function() for function in functions)
        own, *others = side_by_side(*functions, warm=False)
        for label, reference, other in zip(references, expected, others, strict=True):
            difference = abs(value / reference - 1)
            print(f"| {name} | {label} | {value:.5e} | {difference:.4%} | {own} | {other} |")


def scaling():
    print("\n| f_max·T | Steps | Covariance sums | 16 paths |")
    print("|---|---|---|---|")
    for top in (1e2, 1e6):
        for steps in (10**3, 10**4, 10**5):
            noise = qf.PowerLawNoise(1, 1, 1e-3, top)
            law = gaussian_increments(noise, np.linspace(0, 1, steps + 1))
            normals = np.random.default_rng(0).normal(size=(law.n_normals, 16))
            sums, paths = side_by_side(
                partial(law.causal, np.ones((steps, 3))), partial(law.colour, normals), repeats=3
            )
            print(f"| {top:g} | {steps} | {sums} | {paths} |")


if __name__ == "__main__":
    accuracy()
    scaling()
