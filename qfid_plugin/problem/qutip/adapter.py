"""Turn a solver's arguments into a validated Problem, leaving the inputs untouched."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import qutip

from ... import _checks
from ..._types import Array
from ..local_phases import local_z_phases, qubit_bits, with_gates
from ..measure import Measure
from ..model import Problem, Source
from ..operators import Operator
from ..propagation import MAX_DENSE_DIM, noiseless
from ..reading_error import warn_of_state_error
from . import lindblad_form
from .argument_reader import Reader
from .factors import Factors
from .spaces import SpecialDims
from .targets import ket_or_operator, over_time, state_columns, success_columns
from .validation import check_process, read_subspace

# A diagonal target counts as missed by Z phases alone if they leave this part of its infidelity.
_LEFT_BY_PHASES = 0.1
_NOTABLE_INFIDELITY = 1e-3


def state_problem(
    H: Any,
    psi0: Any,
    tlist: Any,
    noise_ops: Any,
    *,
    c_ops: Any = (),
    target: Any = None,
    subspace: Any = None,
    keep: Any = None,
    args: Any = None,
    breakpoints: Any = None,
    e_ops: Sequence[Any] = (),
    is_fidelity: bool = True,
) -> Problem:
    """`e_ops` only count as readers of `args`. For a fidelity, a mixed start needs a target."""
    reader = Reader(tlist, args, breakpoints)
    dynamics = _Equation(reader, H, noise_ops, c_ops, args, breakpoints)
    reader.check_args([target, *e_ops])
    initial = state_columns("psi0", _on_space(reader, "psi0", psi0))
    factors = _factors(reader, keep, target)
    if is_fidelity and target is None and initial.shape[1] > 1:
        raise ValueError(
            "psi0 must be a pure state unless there is a target: the fidelity to a mixed state's "
            "noiseless evolution is not linear in the state, which every method needs. Give a ket "
            "or a projector as target, with keep if a factor is to be traced out. For "
            "observables alone, give e_ops."
        )
    judged = _part(reader, factors.kept_dims, "the kept part") if factors.traced else reader
    goal = None
    if target is not None:

        def read(name: str, given: Any) -> Array:
            return success_columns(name, _on_space(judged, name, given))

        goal = over_time("target", target, reader.times, dict(args or {}), read, kets=True)
        goal = factors.product(goal) if factors.traced else goal
    return dynamics.problem(Measure(initial, 1, goal, _inside(subspace, factors)))


def gate_problem(
    H: Any,
    tlist: Any,
    noise_ops: Any,
    *,
    c_ops: Any = (),
    target: Any = None,
    subspace: Any = None,
    keep: Any = None,
    rest: Any = None,
    up_to: Any = None,
    args: Any = None,
    breakpoints: Any = None,
) -> Problem:
    reader = Reader(tlist, args, breakpoints)
    dynamics = _Equation(reader, H, noise_ops, c_ops, args, breakpoints)
    reader.check_args([target])
    dim, times = dynamics.hamiltonian.dim, len(reader.times)
    if dim > MAX_DENSE_DIM:
        raise ValueError(
            f"H has dimension {dim}, past the limit of {MAX_DENSE_DIM} for a gate. For the "
            "fidelity of one state, use fidsolve."
        )
    factors = _factors(reader, keep, target)
    if up_to is not None and _checks.one_of("up_to", up_to, ["local_z"]) and target is None:
        raise ValueError("up_to needs a target: the noiseless gate has the right phases already")
    size = len(factors.indices)
    indices = np.arange(size) if subspace is None else read_subspace(subspace, size)
    environment = _rest(reader, rest, factors)
    _checks.require_memory(
        16 * times * dim * len(indices) * environment.shape[1],
        f"A gate of dimension {dim} at {times} times",
        "Use a smaller subspace or a shorter tlist",
    )
    basis = np.zeros((size, len(indices)), dtype=complex)
    basis[indices, np.arange(len(indices))] = 1
    initial = factors.product(basis, environment) if factors.traced else basis
    measure = Measure(initial, len(indices), None, _inside(subspace, factors), "gate")
    if target is None:
        return dynamics.problem(measure)
    judged = _part(reader, factors.kept_dims, "the kept part") if factors.traced else reader

    def read(name: str, given: Any) -> Array:
        return judged.gate(name, given, basis)

    goal = over_time("target", target, reader.times, dict(args or {}), read, kets=False)
    problem = dynamics.problem(replace(measure, target=factors.product(goal)))
    identity = replace(measure, target=factors.product(basis[None]))
    bits = qubit_bits(indices, factors.kept_dims)
    if up_to is None:
        return _with_phase_note(problem, identity, goal[:, indices], bits)
    return _up_to_local_z(problem, identity, goal[:, indices], bits)


def site_problems(
    sites: Any, tlist: Any, process: Any, args: Any, breakpoints: Any = None
) -> list[Problem]:
    """One problem for each site. Sites made of the same objects share theirs."""
    reader = Reader(tlist, args, breakpoints)
    check_process("process", process, reader.times)
    if not isinstance(sites, list | tuple) or not sites:
        raise TypeError("sites must be a non-empty list of (H, psi0, S)")
    seen: dict[tuple[int, ...], Problem] = {}
    for index, site in enumerate(sites):
        if not (isinstance(site, list | tuple) and len(site) == 3):
            raise TypeError(f"sites[{index}] must be a triple (H, psi0, S)")
        if (key := tuple(map(id, site))) not in seen:
            reader.new_space()
            hamiltonian = reader.hermitian(f"H of sites[{index}]", site[0])
            initial = reader.state(f"psi0 of sites[{index}]", site[1])
            source = Source(
                reader.hermitian(f"S of sites[{index}]", site[2], lasting=False), process
            )
            seen[key] = Problem(
                reader.times, hamiltonian, (source,), (), Measure(initial), reader.dims
            )
    reader.check_args([])
    return [seen[tuple(map(id, site))] for site in sites]


class _Equation:
    """H, the noise and the losses of one call."""

    def __init__(
        self, reader: Reader, H: Any, noise_ops: Any, c_ops: Any, args: Any, breakpoints: Any
    ) -> None:
        self._reader, self._names = reader, _source_names(noise_ops)
        if isinstance(noise_ops, Mapping):
            noise_ops = list(noise_ops.values())
        if not isinstance(c_ops, list | tuple):
            c_ops = [] if c_ops is None else [c_ops]
        reader.witness.seen += [(c, reader.times) for c in c_ops if callable(c)]
        c_ops = [lindblad_form.recognised(c, reader.times[0], args) for c in c_ops]
        ordinary = [c for c in c_ops if not lindblad_form.is_superoperator(c)]
        self.hamiltonian, self._sources, self._collapse = reader.dynamics(H, noise_ops, ordinary)
        self._coherent: Operator | None = None
        if len(ordinary) < len(c_ops):
            flattened = Reader(reader.times, args, breakpoints)
            self._add_superoperators(flattened, filter(lindblad_form.is_superoperator, c_ops))

    def _add_superoperators(self, flattened: Reader, given: Any) -> None:
        parts = [
            flattened.operator("a superoperator in c_ops", [term])
            for term in lindblad_form.as_terms(list(given))
        ]
        if parts[0].dim != self.hamiltonian.dim**2:
            raise ValueError(
                f"A superoperator in c_ops acts on dimension {math.isqrt(parts[0].dim)}, but H "
                f"has dimension {self.hamiltonian.dim}"
            )
        times = self._reader.times
        form = lindblad_form.lindblad_form(
            Operator.sum(parts), self._collapse, times[-1] - times[0]
        )
        self._collapse = tuple(form.collapse)
        self._reader.witness.seen += flattened.witness.seen
        if form.hamiltonian.terms or form.hamiltonian.constant.any():
            self._coherent = form.hamiltonian

    def problem(self, measure: Measure) -> Problem:
        times, dims = self._reader.times, self._reader.dims
        problem = Problem(
            times, self.hamiltonian, self._sources, self._collapse, measure, dims, self._names
        )
        warn_of_state_error(problem)
        if self._coherent is None:
            return problem
        # Like the rest of c_ops, a superoperator's commutator is no part of the reference.
        if measure.target is None:
            measure = measure.against(noiseless(problem))
        total = Operator.sum([self.hamiltonian, self._coherent])
        return replace(problem, hamiltonian=total, measure=measure)


def _source_names(noise_ops: Any) -> tuple[str, ...]:
    if not isinstance(noise_ops, Mapping):
        return ()
    if odd := [name for name in noise_ops if not isinstance(name, str)]:
        raise TypeError(f"noise_ops as a dictionary must have strings as keys, got {odd[0]!r}")
    return tuple(noise_ops)


def _on_space(reader: Reader, name: str, given: Any) -> Any:
    values = ket_or_operator(name, given)
    reader.check_space(name, values.shape[0], given if isinstance(given, qutip.Qobj) else None)
    return values


def _part(reader: Reader, dims: tuple[int, ...], name: str) -> Reader:
    """A reader for arguments that act on some of the factors."""
    part = Reader(reader.times)
    part.check_space(name, math.prod(dims), dims)
    return part


def _factors(reader: Reader, keep: Any, target: Any) -> Factors:
    if keep is not None and target is None:
        raise ValueError(
            "keep needs a target: the noiseless state of the kept factors may be mixed, and the "
            "fidelity to a mixed state is not linear in the state"
        )
    if keep is not None and isinstance(reader.dims, SpecialDims):
        raise ValueError("keep needs a plain tensor product of spaces, which that of H is not")
    return Factors.read(keep, reader.dims)


def _inside(subspace: Any, factors: Factors) -> Array | None:
    """The whole space's basis states whose kept part lies in `subspace`."""
    if subspace is None:
        return None
    return factors.indices[read_subspace(subspace, len(factors.indices))].ravel()


def _rest(reader: Reader, rest: Any, factors: Factors) -> Array:
    if not factors.traced:
        if rest is not None:
            raise ValueError(
                "rest is the state of the factors that keep leaves out: there are none"
            )
        return np.ones((1, 1))
    if rest is None:
        raise ValueError(
            f"keep leaves out factors of dimensions {list(factors.traced_dims)}, so rest must give "
            "their initial state"
        )
    traced = _part(reader, factors.traced_dims, "the traced-out part")
    return state_columns("rest", _on_space(traced, "rest", rest))


def _up_to_local_z(
    problem: Problem, identity: Measure, gates: Array, bits: Array | None
) -> Problem:
    """`identity` is the problem's measure with the identity gate as its target."""
    if bits is None:
        raise ValueError(
            f"up_to='local_z' needs qubits, but the gate acts on {identity.k} states. Give the "
            "qubits' computational states as subspace."
        )
    if np.abs(np.linalg.norm(gates, axis=1) - 1).max() > 1e-6:
        raise ValueError("up_to='local_z' needs a target that stays within subspace")
    overlaps = identity.overlaps(noiseless(problem)[-1])
    phases = local_z_phases(np.einsum("nja,ja->nj", overlaps, gates[-1].conj()), bits)
    measure = with_gates(identity, np.exp(1j * bits @ phases)[:, None] * gates)
    return replace(problem, measure=measure, target_phases=phases)


def _with_phase_note(
    problem: Problem, identity: Measure, gates: Array, bits: Array | None
) -> Problem:
    """Say so if Z phases, which a calibration would remove, are all that misses a diagonal gate."""
    diagonal = np.abs(np.abs(gates[-1]) - np.eye(identity.k)).max() < 1e-9
    if bits is None or not diagonal or len(gates) > 1:
        return problem
    final = noiseless(problem)[-1:]
    given = problem.measure.infidelity(final)[0]
    if given < _NOTABLE_INFIDELITY:
        return problem
    corrected = _up_to_local_z(problem, identity, gates, bits).measure.infidelity(final)[0]
    if corrected > _LEFT_BY_PHASES * given:
        return problem
    note = (
        f"Without noise the gate misses its target by {given:.3g}, and by only {corrected:.3g} "
        "once single-qubit Z phases are corrected. If you calibrate those, pass up_to='local_z'."
    )
    # On one qubit, such a phase is as likely to be the very thing under study.
    if bits.shape[1] > 1:
        _checks.warn(note, UserWarning)
    return replace(problem, notes=(note,))
