"""The exact and the weak method beside `qutip.mesolve` and filter_functions.

Needs `pip install filter_functions`, which is used as a reference only.
"""

import filter_functions as ff
import numpy as np
import qutip

import qfid_plugin as qf

from timing import side_by_side

X, Y, Z = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()
ZERO = qutip.basis(2, 0)


def row(case, ours, peer=""):
    print(f"| {case} | {ours} | {peer} |")


def exact_against_mesolve():
    times = np.linspace(0, 10, 200)

    def ours():
        result = qf.fidsolve(X, ZERO, times, (X, qf.OUPhaseNoise(0.2, 0.1)))
        return result.mean, result.variance

    own, peer = side_by_side(ours, lambda: qutip.mesolve(X, ZERO, times, [0.2 * X]), repeats=15)
    row("Exact mean and variance at 200 times", own, f"`mesolve`: {peer}")


def register():
    rng, times = np.random.default_rng(0), np.linspace(0, 10, 101)
    sites = [(w * X, qutip.rand_ket(2, seed=rng), w * X) for w in rng.uniform(0.5, 1.5, 1000)]

    def ours():
        return qf.productsolve(sites, times, qf.OUPhaseNoise(0.2, 0.1)).distribution().ppf(0.05)

    row("`productsolve`, 1000 different qubits, last 5% quantile", *side_by_side(ours))


def weak_against_filter_functions():
    segments, sigma, tau = 200, 0.005, 0.5
    knots = np.linspace(0, 1, segments + 1)
    controls = np.pi * np.array([np.sin(np.pi * knots) ** 2, 0.4 * np.sin(2 * np.pi * knots)])
    H = qutip.QobjEvo([[X, controls[0]], [Y, controls[1]]], tlist=knots, order=0)

    def ours():
        result = qf.gatesolve(H, [0, 1], (Z, qf.OUFieldNoise(sigma, tau)))
        assert result.method == "weak"
        return result.infidelity[-1], result.distribution().ppf([1e-6, 0.01, 0.05, 0.5, 0.95])

    def peer(omega):
        pulse = ff.PulseSequence(
            [[X.full(), controls[0, :-1]], [Y.full(), controls[1, :-1]]],
            [[Z.full(), np.ones(segments)]],
            np.diff(knots),
        )
        # Positive frequencies only, so twice the two-sided spectrum; 2/3 makes it a gate average.
        return 2 / 3 * ff.infidelity(pulse, 4 * sigma**2 * tau / (1 + (omega * tau) ** 2), omega)[0]

    def frequencies(count):
        return np.sinh(np.linspace(0, np.arcsinh(300), count))

    truth = peer(frequencies(20_000))
    # The peer gets the coarsest well-placed frequency grid that reaches the same accuracy.
    count = next(n for n in range(20, 2000, 20) if abs(peer(frequencies(n)) / truth - 1) < 1e-4)
    own, theirs = side_by_side(ours, lambda: peer(frequencies(count)), repeats=15)
    row(
        f"Weak distribution, 200 segments (mean within {abs(ours()[0] / truth - 1):.0e})",
        own,
        f"filter_functions' mean alone: {theirs}",
    )


if __name__ == "__main__":
    print("| Case | qfid_plugin | Peer |\n|---|---|---|")
    exact_against_mesolve()
    register()
    weak_against_filter_functions()
