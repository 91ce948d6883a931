"""Random sequences, and what QuTiP makes of them."""

from typing import NamedTuple

import numpy as np
import qutip

import qfid_plugin as qf

TIGHT = {"atol": 1e-11, "rtol": 1e-10, "nsteps": 10**6}


class Pulse(NamedTuple):
    """H = static + shape(t)·drive. "detuning" couples to `coupling`, "amplitude" to the drive."""

    static: qutip.Qobj
    drive: qutip.Qobj
    coupling: qutip.Qobj
    duration: float
    smooth: bool
    c_ops: list

    def shape(self, t):
        return 2 * np.sin(np.pi * t / self.duration) ** 2 if self.smooth else 1.0

    def step(self):
        drive = [self.drive, self.shape if self.smooth else 1.0]
        couplings = {"detuning": self.coupling, "amplitude": [drive]}
        return qf.Step([self.static, drive], self.duration, couplings, self.c_ops)


def hermitian(rng, dim):
    matrix = rng.normal(size=(dim, dim)) + 1j * rng.normal(size=(dim, dim))
    return qutip.Qobj((matrix + matrix.conj().T) / (2 * np.sqrt(dim)))


def random_items(seed, dim=2, length=7, *, lossy=False, instants=True, smooth=True):
    """Two pulses with repeats, and unitaries among them. Only the first pulse has losses."""
    rng = np.random.default_rng(seed)
    losses = [[0.2 * qutip.destroy(dim)] * lossy, []]
    pulses = [
        Pulse(*(hermitian(rng, dim) for _ in range(3)), duration, shaped, c_ops)
        for duration, shaped, c_ops in zip([0.5, 0.75], [smooth, False], losses, strict=True)
    ]
    items = []
    for place in range(length):
        if instants and rng.random() < 0.5:
            items.append((3j * hermitian(rng, dim)).expm())
        items.append(pulses[place if place < 2 else rng.integers(2)])
    return items + [(3j * hermitian(rng, dim)).expm()] * instants


def as_sequence(items):
    steps = {id(item): item for item in items if isinstance(item, Pulse)}
    steps = {key: pulse.step() for key, pulse in steps.items()}
    return [steps.get(id(item), item) for item in items]


def channel(items, detuning=lambda t: 0.0, amplitude=lambda t: 0.0, *, rates=(0, 0), lossy=True):
    """The superoperator, for fields that are constant over quarters of a unit of time.

    `rates` are those of white noise on the two couplings.
    """
    total, now = 1, 0.0
    for item in items:
        if not isinstance(item, Pulse):
            total = qutip.to_super(item) * total
            continue
        drive = qutip.QobjEvo([item.drive, item.shape])
        c_ops = [np.sqrt(r) * S for r, S in zip(rates, [item.coupling, drive], strict=True) if r]
        for start in np.arange(0, item.duration, 0.25):
            t = now + start + 0.125
            H = item.static + detuning(t) * item.coupling + (1 + amplitude(t)) * drive
            generator = qutip.liouvillian(H, c_ops + item.c_ops * lossy)
            if item.smooth:
                part = qutip.propagator(generator, [start, start + 0.25], options=TIGHT)[-1]
            else:
                part = (0.25 * generator(0)).expm()
            total = part * total
        now += item.duration
    return total


def as_one_hamiltonian(items):
    """For a list without unitaries: H, the two couplings, `c_ops` and the pulses' edges."""
    edges = np.r_[0, np.cumsum([pulse.duration for pulse in items])]

    def during(pulse, shaped):
        def coefficient(t):
            place = min(np.searchsorted(edges, t, side="right") - 1, len(items) - 1)
            return (items[place] is pulse) * (pulse.shape(t - edges[place]) if shaped else 1.0)

        return coefficient

    pulses = list({id(pulse): pulse for pulse in items}.values())
    drive = [[pulse.drive, during(pulse, True)] for pulse in pulses]
    H = drive + [[pulse.static, during(pulse, False)] for pulse in pulses]
    coupling = [[pulse.coupling, during(pulse, False)] for pulse in pulses]
    c_ops = [[[c, during(pulse, False)]] for pulse in pulses for c in pulse.c_ops]
    return H, coupling, drive, c_ops, edges
