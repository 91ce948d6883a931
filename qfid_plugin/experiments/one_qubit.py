"""Ramsey, decoupling, spin locking and Rabi flops on one qubit."""

import math
from functools import lru_cache
from typing import Any

import qutip

from .. import _checks
from ..sequences.experiment import Experiment
from ..sequences.step import Step

_PAULIS = {"X": qutip.sigmax(), "Y": qutip.sigmay(), "Z": qutip.sigmaz()}
_GROUND = qutip.basis(2, 0)
_PLUS = (qutip.basis(2, 0) + qutip.basis(2, 1)).unit()
# The fraction of T by which pulses that fill it may miss it through rounding.
_ROUNDING = 1e-10
_BYTES_PER_PULSE = 100


def ramsey(T: float, *, t1: float | None = None) -> Experiment:
    """A wait from |+⟩. The π/2 pulses at both ends are perfect.

    Args:
        T: The length of the wait.
        t1: The lifetime of |1⟩, which decays to |0⟩.

    Examples:
        >>> import qfid_plugin as qf
        >>> noise = {"detuning": qf.QuasiStaticNoise(0.5)}
        >>> print(f"{qf.predict([qf.experiments.ramsey(2)], noise).mean[0]:.4f}")
        0.8033
    """
    return Experiment([_step(_checks.non_negative("T", T), _lifetime(t1))], _PLUS)


def cpmg(n: int, T: float, *, rabi: float | None = None, t1: float | None = None) -> Experiment:
    """From |+⟩, n π pulses about X at the middles of n equal parts of T. One pulse is Hahn's echo.

    Args:
        n: The number of π pulses.
        T: The whole time, pulses included.
        rabi: The angular Rabi frequency of square pulses, which last π/rabi. By default the pulses
            are instant and perfect, so that nothing couples to `"amplitude"`.
        t1: The lifetime of |1⟩, which decays to |0⟩.

    Examples:
        >>> import qfid_plugin as qf
        >>> noise = {"detuning": qf.OUFieldNoise(0.5, 20)}
        >>> print(f"{qf.predict([qf.experiments.cpmg(8, 40)], noise).mean[0]:.4f}")
        0.6785
    """
    return _decoupling("X", n, T, rabi, t1)


def xy8(n: int, T: float, *, rabi: float | None = None, t1: float | None = None) -> Experiment:
    """As `cpmg`, with pulses about the axes XYXYYXYX in turn. n is a multiple of 8.

    Examples:
        >>> import qfid_plugin as qf
        >>> len(qf.experiments.xy8(16, 40, rabi=10).sequence)  # 16 pulses and 17 waits
        33
    """
    return _decoupling("XYXYYXYX", n, T, rabi, t1)


def spin_lock(T: float, rabi: float, *, t1: float | None = None) -> Experiment:
    """|+⟩, held by the drive rabi·X/2. It decays by the detuning noise at the Rabi frequency.

    Args:
        T: The length of the drive.
        rabi: The angular Rabi frequency.
        t1: The lifetime of |1⟩, which decays to |0⟩.

    Examples:
        >>> import qfid_plugin as qf
        >>> noise = {"detuning": qf.OUFieldNoise(0.5, 20)}
        >>> print(f"{qf.predict([qf.experiments.spin_lock(40, rabi=2)], noise).mean[0]:.2f}")
        0.92
    """
    return Experiment([_drive(T, rabi, t1)], _PLUS)


def rabi(T: float, rabi: float, *, t1: float | None = None) -> Experiment:
    """Rabi flops from |0⟩ under the drive rabi·X/2. The arguments are those of `spin_lock`.

    The value is the probability of the noiseless state at T, which is the envelope of the flops.

    Examples:
        For the flops themselves, ask for |1⟩:

        >>> import qutip, qfid_plugin as qf
        >>> flops = qf.experiments.rabi(1.5, rabi=2)
        >>> excited = qf.Experiment(flops.sequence, flops.psi0, qutip.basis(2, 1))
        >>> print(f"{qf.predict([excited], {'amplitude': qf.QuasiStaticNoise(0.1)}).mean[0]:.3f}")
        0.973
    """
    return Experiment([_drive(T, rabi, t1)], _GROUND)


def _decoupling(axes: str, n: Any, T: Any, rabi: Any, t1: Any) -> Experiment:
    """`axes` are those of one cycle of π pulses."""
    n, T, t1 = _checks.integer("n", n, 1), _checks.non_negative("T", T), _lifetime(t1)
    if n % len(axes):
        raise ValueError(f"n counts π pulses, so it must be a multiple of {len(axes)}; got {n}")
    _checks.require_memory(_BYTES_PER_PULSE * n, f"n = {n} pulses", "Use fewer")
    if rabi is None:
        length, pulses = 0.0, [_PAULIS[axis] for axis in axes]
    else:
        rabi = _checks.positive("rabi", rabi)
        length = math.pi / rabi
        pulses = [_step(length, t1, rabi, axis) for axis in axes]
    if n * length > T * (1 + _ROUNDING):
        raise ValueError(
            f"The n = {n} π pulses last π/rabi = {length:.6g} each and {n * length:.6g} in all, so "
            f"they do not fit in T = {T:.6g}. Raise T or rabi, which is an angular frequency."
        )
    gap = T / n - length
    gap *= gap > _ROUNDING * T
    sequence = [_step(gap, t1)] * (2 * n + 1)
    sequence[0] = sequence[-1] = _step(gap / 2, t1)
    sequence[1::2] = pulses * (n // len(axes))
    return Experiment(sequence, _PLUS)


def _drive(T: Any, rabi: Any, t1: Any) -> Step:
    return _step(_checks.non_negative("T", T), _lifetime(t1), _checks.positive("rabi", rabi), "X")


def _lifetime(t1: Any) -> float | None:
    return None if t1 is None else _checks.positive("t1", t1)


# Experiments that hold the same `Step` object share what is computed for it.
@lru_cache(maxsize=256)
def _step(duration: float, t1: float | None, rabi: float = 0.0, axis: str = "X") -> Step:
    drive = rabi / 2 * _PAULIS[axis]
    couplings = {"detuning": _PAULIS["Z"] / 2} | ({"amplitude": drive} if rabi else {})
    return Step(drive, duration, couplings, [qutip.destroy(2) / math.sqrt(t1)] if t1 else [])
