"""A noisy program as QuTiP objects."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import qutip
from scipy.interpolate import PPoly

from ... import _checks
from ..._types import Array
from .noisy_program import NoisyProgram, require_duration


@dataclass(frozen=True, eq=False, repr=False)
class PulseSSE:
    """What `to_sse` returns. It unpacks as `H, tlist, noise_ops`.

    Attributes:
        H: The Hamiltonian in rad/s, with the first qubit on the right of the tensor product.
        tlist: The edges of all samples, in seconds.
        noise_ops: `(operator, process)` pairs.
        names: What each pair stands for.
        c_ops: The collapse operators of the device's T1 and T2.
        subspace: The indices of the computational states.
        options: For QuTiP's own solvers, which may otherwise step over a pulse.
        frame: The frequency at which each qubit's frame turns in H, in rad/s.
        frame_phases: The phase that each channel's frame has gained on its carrier by the end.
        final_frame: The unitary that takes a final state into the frames of the qubits' drive
            channels, virtual Z rotations included. Apply it before comparing with a gate.
    """

    H: Any
    tlist: Array
    noise_ops: list[tuple[Any, Any]]
    names: list[str]
    c_ops: list[Any]
    subspace: list[int]
    options: dict[str, Any]
    frame: dict[int, float]
    frame_phases: dict[str, float]
    final_frame: Any

    def __iter__(self) -> Iterator[Any]:
        if self.c_ops:
            _checks.warn(
                "H, tlist and noise_ops leave out the device's T1 and T2. Use the attributes of "
                "what to_sse returns, and pass its c_ops to the solver."
            )
        return iter((self.H, self.tlist, self.noise_ops))

    def __repr__(self) -> str:
        return f"<PulseSSE: dims {self.H.dims[0]}, {len(self.tlist)} times, noise {self.names}>"


def as_qutip(model: NoisyProgram) -> PulseSSE:
    dynamics, register, dt = model.dynamics, model.dynamics.register, model.dynamics.device.dt
    require_duration(dynamics.duration)

    def qobj(matrix: Array) -> qutip.Qobj:
        return qutip.Qobj(matrix, dims=[register.dims, register.dims])

    # In seconds QuTiP takes any time axis for an even one, so the knots have to be even.
    drives = {
        name: [[qobj(m), _coefficient(poly)] for m, poly in dynamics.drive(name, even=True)]
        for name in dynamics.driven
    }

    duration = dynamics.program.duration
    tlist = np.arange(duration + 1) * dt

    def operator(parts: Sequence[tuple[int, Array]], channels: Mapping[str, float]) -> Any:
        """`parts` are constant matrices, each after the sample at which it stops."""
        constant = sum((m for end, m in parts if end == duration), np.zeros_like(dynamics.static))
        terms = [[weight * m, c] for name, weight in channels.items() for m, c in drives[name]]
        for end, matrix in (part for part in parts if part[0] < duration):
            step = (np.arange(duration + 1) < end).astype(float)
            terms.append([qobj(matrix), qutip.coefficient(step, tlist=tlist, order=0)])
        # Compressing would merge coefficients that are merely close.
        return qutip.QobjEvo([qobj(constant), *terms], compress=False) if terms else qobj(constant)

    if model.zz:
        _checks.warn(
            "H includes zz, and so does the noiseless evolution that a solver compares with by "
            "default. To count zz as an error, pass the solver a target.",
            UserWarning,
        )
    return PulseSSE(
        H=operator([(duration, dynamics.static), *model.crosstalk], dict.fromkeys(drives, 1.0)),
        tlist=tlist,
        noise_ops=[(operator(model.parts(s), s.channels), s.process) for s in model.sources],
        names=[source.name for source in model.sources],
        c_ops=[operator([(model.end(qubit), matrix)], {}) for qubit, matrix in model.c_ops],
        subspace=register.computational.tolist(),
        options={"method": "dop853", "max_step": dt / 2, "atol": 1e-11, "rtol": 1e-9}
        | {"nsteps": 10**9},
        frame=dict(dynamics.frame),
        frame_phases=dynamics.frame_phases,
        final_frame=qobj(np.diag(dynamics.final_frame)),
    )


def _coefficient(poly: PPoly) -> Any:
    """A QuTiP coefficient that holds its last value, and whose products QuTiP takes exactly."""
    last = poly(poly.x[-1])
    if len(poly.c) == 1:
        return qutip.coefficient(np.r_[poly.c[0], last], tlist=poly.x, order=0)
    held = np.column_stack([poly.c, np.r_[np.zeros(len(poly.c) - 1), last]])
    curve = qutip.coefficient(PPoly(held, np.r_[poly.x, poly.x[-1] + poly.x[1]]))
    # QuTiP multiplies two bare polynomials by interpolating afresh, but leaves a product alone.
    return curve * qutip.coefficient(np.ones(2), tlist=poly.x[[0, -1]], order=0)
