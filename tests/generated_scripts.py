"""Hypothesis strategies for what a physicist writes: H, noise and losses in QuTiP's own forms."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import qutip
from hypothesis import strategies as st
from scipy.interpolate import PPoly

from systems import ONE, X, Y, Z

LOWER, QUTRIT = qutip.destroy(2), qutip.destroy(3)
# For each space: Hermitian operators, diagonal ones, and lowering operators.
SPACES = {
    "qubit": ([X / 2, Y / 2, Z / 2, (X + Z) / 3], [Z / 2, qutip.num(2)], [LOWER]),
    "qutrit": (
        [(QUTRIT + QUTRIT.dag()) / 2, qutip.num(3), qutip.projection(3, 2, 2)],
        [qutip.num(3), qutip.projection(3, 1, 1)],
        [QUTRIT, qutip.projection(3, 0, 2)],
    ),
    "two qubits": (
        [(X & ONE) / 2, (ONE & X) / 2, (ONE & Y) / 2, (Z & Z) / 4, (Z & ONE) / 2],
        [(Z & ONE) / 2, (ONE & Z) / 2, (Z & Z) / 4],
        [LOWER & ONE, ONE & LOWER],
    ),
}
STEP_SHAPES = ("box", "train", "zero area", "brief", "brief and weak")
SMOOTH_SHAPES = ("gaussian", "doublet", "spike and doublet", "burst", "triangle")
ANGLES = st.sampled_from([np.pi, np.pi / 2, 1.0, -0.7, 2 * np.pi, 0.05])


@dataclass
class Pulse:
    """A coefficient of order 1/duration.

    Attributes:
        given: What the user passes.
        value: QuTiP's evaluation of it.
        cuts: The times at which a reference solver must restart.
        marks: What the user passes as `breakpoints`.
    """

    given: Any
    value: Any
    cuts: list
    marks: list = field(default_factory=list)
    peak: float = 1.0


@dataclass
class Script:
    """A call's arguments. Operators are lists of `(Qobj, Pulse or None)` terms."""

    times: np.ndarray
    hamiltonian: list
    noise: list
    losses: list
    packing: str
    state: qutip.Qobj
    args: dict

    @property
    def duration(self):
        return self.times[-1] - self.times[0]

    @property
    def terms(self):
        return [*self.hamiltonian, *self.noise, *self.losses]

    @property
    def keywords(self):
        marks = [t for _, pulse in self.terms if pulse for t in pulse.marks]
        c_ops = [listed([term])[0] for term in self.losses]
        return {"c_ops": c_ops, "args": self.args, "breakpoints": marks}

    @property
    def H(self):
        terms = listed(self.hamiltonian)
        # QuTiP misreads a PPoly whose knots are nanoseconds apart.
        if self.packing == "list" or any(
            isinstance(t, list) and isinstance(t[1], PPoly) for t in terms
        ):
            return terms
        whole = qutip.QobjEvo(terms, args=self.args, tlist=self.times, compress=False)
        return whole if self.packing == "QobjEvo" else lambda t: whole(t)


def listed(terms):
    return [matrix if pulse is None else [matrix, pulse.given] for matrix, pulse in terms]


def gaussian(t, centre, width):
    return np.exp(-(((t - centre) / width) ** 2) / 2) / (width * np.sqrt(2 * np.pi))


@st.composite
def windows(draw):
    """Ends as fractions of the run, on one of several grids."""
    count = draw(st.sampled_from([2, 5, 10, 12, 37]))
    first = draw(st.integers(0, count - 1))
    return first / count, draw(st.integers(first + 1, count)) / count, count


@st.composite
def step_shapes(draw, shapes):
    """Knots as fractions of the run, the heights between them, and an even grid through them."""
    (a, b, count), shape = draw(windows()), draw(st.sampled_from(shapes))
    if shape == "box":
        return [a, b], [1 / (b - a)], count
    if shape == "train":
        return np.linspace(a, b, 6), np.array([1, 0, 1, 0, 1]) / (b - a), 5 * count
    if shape == "zero area":
        return np.linspace(a, b, 3), np.array([2, -2]) / (b - a), 2 * count
    width = draw(st.sampled_from([1e-5, 1e-9]))
    if shape == "brief":
        return [a, a + width], [1 / width], None
    return [a, a + width, (a + b) / 2, b], [1 / width, 0, 2 / (b - a)], None


@st.composite
def step_pulses(draw, times, args, shapes, forms):
    fractions, heights, count = draw(step_shapes(shapes))
    start, duration = times[0], times[-1] - times[0]
    knots = (start + duration * np.array(fractions)).tolist()
    heights = (np.array(heights) / duration).tolist()
    pieces = list(zip(knots, knots[1:], heights, strict=False))

    def function(t):
        return sum(height for low, high, height in pieces if low <= t < high)

    padded = np.array([start - duration, *knots, start + 2 * duration])
    form, given = draw(st.sampled_from(forms)), function
    if form == "PPoly":
        given = PPoly([[0.0, *heights, 0.0]], padded)
    elif form == "string":
        given = " + ".join(f"{h!r} * (t >= {low!r}) * (t < {high!r})" for low, high, h in pieces)
    elif form == "array" and count:
        grid = np.linspace(start, times[-1], count + 1)
        values = [function(t) for t in grid + duration / count / 2]
        given = qutip.coefficient(np.array(values, dtype=float), tlist=grid, order=0)
    elif form == "args":
        args["gain"] = 0.5

        def given(t, gain=7.0):
            return 2 * gain * function(t)

    value = function if form == "PPoly" else qutip.coefficient(given, args=args)
    return Pulse(given, value, knots, [] if count else knots, max(map(abs, heights)))


@st.composite
def smooth_pulses(draw, times, shapes, forms):
    (a, b, _), shape = draw(windows()), draw(st.sampled_from(shapes))
    start, duration = times[0], times[-1] - times[0]
    middle, width = (a + b) / 2, (b - a) / draw(st.sampled_from([8, 100]))
    bumps = {
        "gaussian": [(1, middle, width)],
        "doublet": [(1, middle - 3 * width, width), (-1, middle + 3 * width, width)],
        "spike and doublet": [(1, 0.01, 2e-5), (0.5, 0.64, 2e-4), (-0.5, 0.7, 2e-4)],
    }.get(shape, [])

    def function(t):
        u = (t - start) / duration
        if bumps:
            return sum(w * gaussian(u, centre, s) for w, centre, s in bumps) / duration
        if shape == "burst":
            return (a <= u < b) * np.cos(40 * u) / (b - a) / duration
        return max(0.0, 1 - abs(u - middle) * 2 / (b - a)) * 2 / (b - a) / duration

    fractions = [a, middle, b, *(c + n * s for _, c, s in bumps for n in (-9, -3, 0, 3, 9))]
    cuts, given = [start + duration * u for u in fractions], function
    form = draw(st.sampled_from(forms))
    marks = [start + duration * centre for _, centre, _ in bumps]
    if form == "array":
        grid = np.linspace(start, times[-1], draw(st.sampled_from([8, 21])))
        values = np.array([np.sin(9 * a + 4 * (t - start) / duration) for t in grid]) / duration
        given = qutip.coefficient(values, tlist=grid, order=draw(st.sampled_from([1, 3])))
        cuts, marks = list(grid), []
    elif form == "tlist":
        given, cuts, marks = np.cos(7 * b * (times - start) / duration) / duration, list(times), []
    value = qutip.coefficient(given, tlist=times)
    return Pulse(given, value, cuts, marks, max(abs(value(t)) for t in cuts))


def pulses(times, args):
    steps = step_pulses(times, args, STEP_SHAPES, ["function", "array", "PPoly", "string", "args"])
    return st.one_of(
        steps,
        steps,
        smooth_pulses(times, SMOOTH_SHAPES, ["function", "function", "array", "tlist"]),
    )


def envelopes(times, args):
    """For a noise operator or a loss, whose coefficient is squared."""
    return st.one_of(
        st.none(),
        step_pulses(times, args, STEP_SHAPES[:3], ["function", "array", "PPoly", "string"]),
        smooth_pulses(times, ["triangle", "burst"], ["function"]),
    )


@st.composite
def conjugate_pairs(draw, times, lowering):
    """f·a + f*·a†, where one f is a function and the other may be an array."""
    (a, b, count), start, duration = draw(windows()), times[0], times[-1] - times[0]
    low, high, phase = start + a * duration, start + b * duration, draw(st.sampled_from([0, 0.4]))
    height = draw(ANGLES) / (high - low) / 2
    detuning = draw(st.sampled_from([0, 0, 11])) / duration

    def forward(t):
        return height * np.exp(1j * (phase + detuning * (t - start))) * (low <= t < high)

    def backward(t):
        return np.conj(forward(t))

    if not detuning and draw(st.booleans()):
        grid = np.linspace(start, times[-1], count + 1)
        values = np.array([backward(t) for t in grid + duration / count / 2])
        backward = qutip.coefficient(values, tlist=grid, order=0)
    return [
        (matrix, Pulse(f, qutip.coefficient(f), [low, high], [], abs(height)))
        for matrix, f in ((lowering, forward), (lowering.dag(), backward))
    ]


@st.composite
def runs(draw):
    """Output times, in natural units or in seconds, from 0 or from a late start."""
    duration = draw(st.sampled_from([1.0, 100.0, 4e-8]))
    start = duration * draw(st.sampled_from([0, 0, 3.7, -0.5]))
    return np.linspace(start, start + duration, draw(st.sampled_from([2, 2, 4, 7])))


@st.composite
def scripts(draw, *, lossy=None, commuting=False):
    times, args = draw(runs()), {}
    duration = times[-1] - times[0]
    hermitian, diagonal, lowering = SPACES[draw(st.sampled_from(sorted(SPACES)))]
    drives = st.sampled_from(diagonal if commuting else hermitian)
    hamiltonian = [(draw(st.sampled_from([0, 1e-9, 1.3])) / duration * draw(drives), None)]
    for _ in range(draw(st.integers(1, 3))):
        hamiltonian.append((draw(ANGLES) * draw(drives), draw(pulses(times, args))))
    if not commuting and draw(st.booleans()):
        hamiltonian += draw(conjugate_pairs(times, draw(st.sampled_from(lowering))))

    def windowed(matrix):
        pulse = draw(envelopes(times, args))
        return (matrix, None) if pulse is None else (matrix / pulse.peak, pulse)

    noise = [windowed(draw(drives)) for _ in range(draw(st.integers(1, 2)))]
    rates = st.lists(st.sampled_from([1e-6, 1e-2, 1.0]), min_size=1, max_size=2)
    lossy = draw(st.booleans()) if lossy is None else lossy
    losses = [
        windowed(np.sqrt(rate / duration) * draw(st.sampled_from(lowering + diagonal)))
        for rate in (draw(rates) if lossy else [])
    ]
    dims = hermitian[0].dims[0]
    state = qutip.rand_ket(dims, seed=draw(st.integers(0, 3)), dtype="dense")
    packing = draw(st.sampled_from(["list", "list", "list", "QobjEvo", "QobjEvo", "function"]))
    packing = "list" if commuting else packing
    return Script(times, hamiltonian, noise, losses, packing, state, args)
