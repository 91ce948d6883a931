"""Turn control noise into the operators S of dψ = −i(H dt + Σ S ∘ dX)ψ."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from .._types import Array
from ..noise.base import NoiseProcess
from .control_noise import KINDS, ControlNoise, Place
from .dynamics import Dynamics
from .signals import playable


@dataclass(frozen=True, eq=False)
class ControlSource:
    """One independent source, with S = `constant` + the drives of `channels`.

    Attributes:
        error: The order of the relative error in its effect, where S is not exact.
    """

    name: str
    process: NoiseProcess
    constant: Array
    channels: tuple[str, ...] = ()
    error: float = 0.0


def control_sources(
    dynamics: Dynamics, noise: ControlNoise, *, strict: bool = True
) -> tuple[list[ControlSource], list[str]]:
    """The sources that act in this program, and the names of those that have nothing to act on.

    If `strict`, a dictionary none of whose entries acts is an error.
    """
    sources: list[ControlSource] = []
    unused: list[str] = []
    known = {*dynamics.device.qubits, *playable(dynamics.device)}
    for kind in KINDS:
        found = {}
        listed = isinstance(getattr(noise, kind), Mapping)
        for place, process in noise._sources(kind, dynamics.qubits):
            name = f"{kind} " + "+".join(m if isinstance(m, str) else f"q{m}" for m in place)
            if name in found:
                raise ValueError(f"noise lists {name} twice; add the two processes instead")
            if not known.issuperset(place):
                _require_known(kind, place, dynamics)
            found[name] = _source(name, kind, place, process, dynamics, on_every_qubit=not listed)
        if strict and listed and found and not any(found.values()):
            raise ValueError(
                f"noise has {', '.join(found)}, which matches no channel in use: program plays on "
                f"{list(dynamics.driven)}, and the qubits {list(dynamics.qubits)} are simulated"
            )
        sources += [source for source in found.values() if source]
        unused += [name for name, source in found.items() if not source]
    return sources, unused


def _require_known(kind: str, place: Place, dynamics: Dynamics) -> None:
    qubits, channels = dynamics.device.qubits, playable(dynamics.device)
    for member in place:
        if member not in (*qubits, *channels):
            raise ValueError(
                f"{kind} noise on {member!r} matches no channel or qubit of device, which has "
                f"the qubits {list(qubits)} and the channels {', '.join(channels)}"
            )


def _source(
    name: str,
    kind: str,
    place: Place,
    process: NoiseProcess,
    dynamics: Dynamics,
    *,
    on_every_qubit: bool,
) -> ControlSource | None:
    """The source, or None if it has nothing to act on in this program."""
    register, lines = dynamics.register, dynamics.device._channels
    if kind == "amplitude":
        channels = tuple(n for n, owner in dynamics.driven.items() if n in place or owner in place)
        nothing = np.zeros((register.dim, register.dim))
        return ControlSource(name, process, nothing, channels) if channels else None
    by_channel = isinstance(place[0], str)
    qubits = [q for q in dynamics.qubits if (f"d{q}" if by_channel else q) in place]
    weights = {n: sum(w for q, w in lines[n].oscillators if q in qubits) for n in dynamics.played}
    if by_channel and (odd := [n for n, weight in weights.items() if weight != (n in place)]):
        raise ValueError(
            f"{name} would act on only some of the channels that share a carrier (see {odd}), "
            f"and no frame follows that. Give {kind} noise by qubit, or list them all in a tuple."
        )
    if not qubits:
        return None
    if kind == "detuning" and not by_channel:
        return ControlSource(name, process, np.sum([register.number(q) for q in qubits], axis=0))
    count = np.sum([register.levels[qubit] for qubit in qubits], axis=0)
    error, detuning = _frame_error(dynamics, count, weights)
    if error >= 1:
        raise ValueError(
            f"{name} cannot be followed by a frame: a drive or coupling is resonant, or nearly so, "
            "with a transition at another qubit's carrier. Use shared phase noise, or detuning "
            "noise by qubit."
        )
    if detuning and not on_every_qubit:
        error *= _high_frequency_factor(process, detuning, dynamics.duration)
    return ControlSource(name, process, np.diag(count.astype(float)), error=error)


def _frame_error(
    dynamics: Dynamics, count: Array, weights: Mapping[str, float]
) -> tuple[float, float]:
    """The largest (Ω/Δ)² among the terms of H that keep a noisy phase in the frame exp(iφ·count).

    That frame turns a phase φ into the term count ∘ dφ, exactly so for a drive that carries φ and
    changes `count` by one. Any other term, such as a cross-resonance drive on its control qubit,
    keeps a factor exp(±iφ), which is dropped. It is off resonance, and mixes the states by Ω/Δ.
    Also returns Δ of the worst drive, or 0 if there is none.
    """
    register = dynamics.register
    static = register.static(dynamics.frame)
    energies = static.diagonal() + sum(dynamics.frame[q] * n for q, n in register.levels.items())
    gaps, lowered = energies - energies[:, None], count - count[:, None]
    occupied = np.isin(np.arange(register.dim), register.computational)
    reached = occupied | occupied[:, None]
    terms = [(2 * static, 0.0, 0.0)]
    for name, weight in weights.items():
        drive = register.drive(dynamics.device._channels[name])
        for offset, peak in dynamics.signals[name].peaks.items():
            terms.append((peak * drive, dynamics.carrier(name) + offset, weight))
    slowest = 1 / max(dynamics.duration, dynamics.device.dt)
    worst = []
    for rabi, carrier, weight in terms:
        detunings = np.hypot(gaps - carrier, slowest)
        mixing = (rabi / detunings) ** 2 * reached * (lowered != weight)
        worst.append((float(mixing.max()), float(detunings.flat[mixing.argmax()] * mixing.any())))
    return max(worst)[0], max(worst[1:], default=(0.0, 0.0))[1]


def _high_frequency_factor(process: NoiseProcess, detuning: float, duration: float) -> float:
    """How far noise at the frequency Δ raises the frame's relative error above (Ω/Δ)².

    Such noise drives the off-resonant transition all through the run, and the frame charges that
    to the wrong qubit's carrier. It cancels only if both carriers are equally noisy.
    """
    lag = np.pi / detuning
    once, twice = process.variance([lag, 2 * lag])
    # The second difference picks out the spectrum of the field near Δ.
    density = (4 * once - twice) / (2 * lag)
    own = np.max(process.variance(np.linspace(0, duration, 9)))
    return max(1.0, float(density * duration / own)) if own > 0 else 1.0


def collapse_operators(dynamics: Dynamics) -> list[Array]:
    """Relaxation at 1/T1, and the dephasing that brings the loss of coherence up to 1/T2."""
    operators = []
    for qubit in dynamics.qubits:
        site = dynamics.device._sites[qubit]
        decay = 1 / site.t1 if site.t1 else 0.0
        dephasing = 2 / site.t2 - decay if site.t2 else 0.0
        if decay:
            operators.append(np.sqrt(decay) * dynamics.register.lowering(qubit))
        if dephasing > 1e-12 * decay:
            operators.append(np.sqrt(dephasing) * dynamics.register.number(qubit))
    return operators
