"""Whether the gate level's stated error is safe and useful, on seeded decoupling circuits.

Usage: python benchmarks/decoupling.py [first seed] [count]

The reference is the pulse level. For three circuits in four, the noise is drawn once and played to
both levels as a recording, so that no sampling error hides a difference. With d the difference of
the mean infidelities, and s the slack, a stated absolute error e is

- unsafe if d > e + s;
- excessive if e > 10 (d + s), and e is above 0.1% of the infidelity.

The slack is the reference's own stated error, plus 1e-14 for rounding, plus three standard errors
of the difference where the two levels draw their own paths.
"""

import sys
import warnings
from math import hypot, tau
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit

import qfid_plugin as qf
from qfid_plugin.qiskit import ControlNoise, Device, estimate

METHODS = ("clifford", "statevector")
SEQUENCES = {"CPMG": "xx", "XY4": "xyxy", "XY8": "xyxyyxyx"}
SOURCES = ("detuning", "amplitude", "zz", "detuning amplitude", "detuning zz")
SOURCES += ("detuning amplitude zz",)
STARTS = ("zeros", "basis state", "plus", "GHZ", "gate")
DT, RECORDED_PATHS, SAMPLED_PATHS = 1e-9, 96, 1000


class Comparison(NamedTuple):
    """Absolute figures of the mean infidelity."""

    reference: float
    difference: float
    stated: float
    slack: float

    @property
    def unsafe(self):
        return self.difference > self.stated + self.slack

    def excessive(self, above=1e-3):
        return self.stated > max(10 * (self.difference + self.slack), above * self.reference)


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def decoupled(rng, width, sequence, start):
    """The circuit, its device, and an upper limit on its duration."""
    lengths = rng.choice([20, 32], width if rng.random() < 0.3 else 1) * np.ones(width, int)
    gap, staggered = int(rng.choice([10, 20, 60])), rng.random() < 0.4
    pulses = SEQUENCES[sequence] * int(rng.integers(1, 16 // len(SEQUENCES[sequence]) + 1))
    circuit = QuantumCircuit(width)
    if start == "plus":
        circuit.sx(range(width))
    elif start == "GHZ":
        circuit.sx(0)
        circuit.cx(range(width - 1), range(1, width))
    circuit.barrier()
    for qubit, length in enumerate(lengths.tolist()):
        free = 2 * gap + int(lengths.max()) - length
        before = free if staggered and qubit % 2 else free // 2
        for name in pulses:
            circuit.delay(before, qubit)
            getattr(circuit, name)(qubit)
            circuit.delay(free - before, qubit)
    device = Device(DT, list(np.pi / (lengths * DT))).with_gates(durations={"cx": 60e-9})
    return circuit, device, DT * (len(pulses) * (2 * gap + 32) + 60 * width + 32)


def process(rng, kind, sigma):
    if kind == "static":
        return qf.QuasiStaticNoise(sigma)
    if kind == "telegraph":
        return qf.TelegraphNoise(sigma, log_uniform(rng, 1e5, 3e6))
    slow = qf.OUFieldNoise(sigma, log_uniform(rng, 1e-7, 1e-4))
    return slow if kind == "OU" else slow + qf.WhiteNoise(sigma * 1e-5)


def recording(rng, source, duration):
    times = np.linspace(0, duration, round(duration / (4 * DT)) + 1)
    return qf.RecordedNoise(times, source.sample_paths(times, RECORDED_PATHS, rng), kind="phase")


def case(seed):
    """A description, the arguments of `estimate`, and whether both levels see the same paths."""
    rng = np.random.default_rng(seed)
    sequence, sources = list(SEQUENCES)[seed % 3], SOURCES[seed // 3 % 6].split()
    width, start = int(rng.integers(2, 5)), str(rng.choice(STARTS))
    width = min(width, 3) if start == "gate" else width
    circuit, device, duration = decoupled(rng, width, sequence, start)
    kind = str(rng.choice(["static", "static", "static", "OU", "OU and white", "telegraph"]))
    recorded, noise = rng.random() < 0.75, {}
    for name, low, high in (("detuning", tau * 10e3, tau * 400e3), ("amplitude", 1e-3, 3e-2)):
        if name in sources:
            source = process(rng, kind, log_uniform(rng, low, high))
            places = [tuple(range(width))] if rng.random() < 0.3 else range(width)
            noise[name] = {
                place: recording(rng, source, duration) if recorded else source for place in places
            }
    if "zz" in sources:
        zeta = log_uniform(rng, tau * 20e3, tau * 600e3)
        noise["zz"] = {(q, q + 1): zeta * rng.uniform(0.5, 1) for q in range(width - 1)}
    label = "".join(rng.choice(["0", "1"], width))
    psi0 = {"basis state": label, "gate": None}.get(start, "zeros")
    same_paths = recorded or sources == ["zz"]
    described = f"{sequence}, {width} qubits, {start}, {'+'.join(sources)}, {kind}"
    return described, (circuit, device, ControlNoise(**noise)), psi0, same_paths


def compared(seed):
    """The case's description, and a `Comparison` for each method."""
    described, arguments, psi0, same_paths = case(seed)
    options = {"psi0": psi0, "progress_bar": False} | (
        {} if same_paths else {"ntraj": SAMPLED_PATHS}
    )
    found = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qf.AccuracyWarning)
        pulses = estimate(*arguments, seeds=1, **options)
        assert pulses.method not in METHODS
        reference = pulses.infidelity[-1]
        for method in METHODS:
            gates = estimate(*arguments, method=method, seeds=2, **options)
            mean = gates.infidelity[-1]
            sampling = 0 if same_paths else 3 * hypot(gates.stderr[-1], pulses.stderr[-1])
            slack = pulses.error * reference + sampling + 1e-14
            found[method] = Comparison(reference, abs(mean - reference), gates.error * mean, slack)
    return described, found


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:] or (0, 200))
    results = {method: [] for method in METHODS}
    for seed in range(first, first + count):
        described, found = compared(seed)
        for method, each in found.items():
            results[method].append(each)
            if each.unsafe or each.excessive():
                verdict = "unsafe" if each.unsafe else "excessive"
                figures = ", ".join(f"{name} {value:.2g}" for name, value in each._asdict().items())
                print(f"Seed {seed} ({described}), {method}: {verdict}; {figures}", flush=True)
    print("| Method | Unsafe | Excessive | Also below 0.1% | Difference: median, 90% | Stated |")
    print("|---|---|---|---|---|---|")
    for method, own in results.items():
        counts = [(c.unsafe, c.excessive(), c.excessive(above=0)) for c in own]
        sizes = [(c.difference / c.reference, c.stated / c.reference) for c in own if c.reference]
        cells = [f"{total} of {count}" for total in np.sum(counts, axis=0)]
        cells += [f"{a:.2%}, {b:.2%}" for a, b in np.quantile(sizes, [0.5, 0.9], axis=0).T]
        print(f"| {method} |", *(f"{cell} |" for cell in cells))
