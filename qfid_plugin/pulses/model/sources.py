"""Turn control noise into the operators S of dψ = −i(H dt + Σ S ∘ dX)ψ."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._types import Array
from ...noise.processes.base import NoiseProcess
from ..device.device import Device
from ..dynamics.dynamics import Dynamics
from ..dynamics.signals import playable
from .control_noise import KINDS, ControlNoise, Placement, placements, source_name


@dataclass(frozen=True, eq=False)
class ControlSource:
    """One independent source, whose S is the sum of `constants` and of some channels' drives.

    Attributes:
        constants: The time-independent operator on each qubit.
        channels: The weight of each channel's drive.
        error: The order of the relative error in its effect, where S is not exact.
    """

    name: str
    process: NoiseProcess
    constants: Mapping[int, Array]
    channels: Mapping[str, float]
    error: float = 0.0


class Collapse(NamedTuple):
    """A collapse operator, and the qubit that it acts on."""

    qubit: int
    matrix: Array


def control_sources(
    dynamics: Dynamics, noise: ControlNoise, *, strict: bool = True
) -> tuple[list[ControlSource], list[str]]:
    """The sources that act in this program, and the names of those that have nothing to act on.

    If `strict`, a dictionary none of whose entries acts is an error.
    """
    sources: list[ControlSource] = []
    unused: list[str] = []
    for kind in KINDS:
        found = {}
        listed = isinstance(getattr(noise, kind), Mapping)
        for placement in placements(noise, kind, dynamics.qubits):
            for name, weights in _independent(kind, placement):
                require_known(kind, weights, dynamics.device)
                found[name] = _source(name, kind, weights, placement.process, dynamics, not listed)
        if strict and listed and found and not any(found.values()):
            raise ValueError(
                f"noise has {', '.join(found)}, which matches no channel in use: program plays on "
                f"{list(dynamics.driven)}, and the qubits {list(dynamics.qubits)} are simulated"
            )
        sources += [source for source in found.values() if source]
        unused += [name for name, source in found.items() if not source]
    return sources, unused


def _independent(kind: str, placement: Placement) -> Iterator[tuple[str, dict[Any, float]]]:
    """The name of each independent source, and its weight on each qubit or channel."""
    if placement.mixing is None:
        for name, place in placement.places.items():
            yield name, dict.fromkeys(place, 1.0)
        return
    qubits: list[Any] = [place[0] for place in placement.places.values()]
    one_each = placement.mixing.shape[1] == len(qubits)
    for name, column in zip(placement.places, placement.mixing.T.tolist(), strict=False):
        weights = {qubit: weight for qubit, weight in zip(qubits, column, strict=True) if weight}
        yield name if one_each else source_name(kind, tuple(weights)), weights


def require_known(kind: str, members: Iterable[int | str], device: Device) -> None:
    for member in members:
        if member not in (playable(device) if isinstance(member, str) else device._sites):
            raise ValueError(
                f"{kind} noise on {member!r} matches no channel or qubit of device, which has "
                f"the qubits {list(device.qubits)} and the channels {', '.join(playable(device))}"
            )


def _source(
    name: str,
    kind: str,
    place: Mapping[Any, float],
    process: NoiseProcess,
    dynamics: Dynamics,
    on_every_qubit: bool,
) -> ControlSource | None:
    """The source with these weights, or None if it has nothing to act on in this program."""
    register, lines = dynamics.register, dynamics.device._channels
    if kind == "amplitude":
        driven = {n: place.get(n, place.get(owner, 0.0)) for n, owner in dynamics.driven.items()}
        channels = {channel: weight for channel, weight in driven.items() if weight}
        return ControlSource(name, process, {}, channels) if channels else None
    by_channel = isinstance(next(iter(place)), str)
    keys = {qubit: f"d{qubit}" if by_channel else qubit for qubit in dynamics.qubits}
    qubits = {qubit: place[key] for qubit, key in keys.items() if key in place}
    weights = {
        n: sum(w * qubits.get(q, 0.0) for q, w in lines[n].oscillators) for n in dynamics.played
    }
    if by_channel and (odd := [n for n, weight in weights.items() if weight != (n in place)]):
        raise ValueError(
            f"{name} would act on only some of the channels that share a carrier (see {odd}), "
            f"and no frame follows that. Give {kind} noise by qubit, or list them all in a tuple."
        )
    if not qubits:
        return None
    if kind == "detuning" and not by_channel:
        numbers = {qubit: weight * register.number(qubit) for qubit, weight in qubits.items()}
        return ControlSource(name, process, numbers, {})
    counts = {qubit: weight * register.levels[qubit] for qubit, weight in qubits.items()}
    error, detuning = _frame_error(dynamics, np.sum(list(counts.values()), axis=0), weights)
    if error >= 1:
        raise ValueError(
            f"{name} cannot be followed by a frame: a drive or coupling is resonant, or nearly so, "
            "with a transition at another qubit's carrier. Use shared phase noise, or detuning "
            "noise by qubit."
        )
    if detuning and not on_every_qubit:
        error *= _high_frequency_factor(process, detuning, dynamics.duration)
    return ControlSource(name, process, {q: np.diag(n) for q, n in counts.items()}, {}, error)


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
        mixing = (rabi / detunings) ** 2 * reached * (abs(lowered - weight) > 1e-9)
        worst.append((float(mixing.max()), float(detunings.flat[mixing.argmax()] * mixing.any())))
    return max(worst)[0], max(worst[1:], default=(0.0, 0.0))[1]


def _high_frequency_factor(process: NoiseProcess, detuning: float, duration: float) -> float:
    """How far noise at the frequency Δ raises the frame's relative error above (Ω/Δ)².

    Such noise drives the off-resonant transition all through the run, and the frame charges that
    to the wrong qubit's carrier. It cancels only if both carriers are equally noisy.
    """
    lag = min(np.pi / detuning, duration / 2)
    once, twice = process.variance([lag, 2 * lag])
    # The second difference picks out the spectrum of the field near Δ.
    density = (4 * once - twice) / (2 * lag)
    own = np.max(process.variance(np.linspace(0, duration, 9)))
    return max(1.0, float(density * duration / own)) if own > 0 else 1.0


def relaxation_rates(device: Device, qubit: int) -> tuple[float, float]:
    """The rates of the collapse operators a and n: 1/T1, and what brings dephasing up to 1/T2."""
    site = device._sites[qubit]
    decay = 1 / site.t1 if site.t1 else 0.0
    dephasing = 2 / site.t2 - decay if site.t2 else 0.0
    return decay, dephasing if dephasing > 1e-12 * decay else 0.0


def collapse_operators(dynamics: Dynamics) -> list[Collapse]:
    register = dynamics.register
    return [
        Collapse(qubit, np.sqrt(rate) * operator(qubit))
        for qubit in dynamics.qubits
        for rate, operator in zip(
            relaxation_rates(dynamics.device, qubit),
            (register.lowering, register.number),
            strict=True,
        )
        if rate
    ]


def zz_couplings(
    noise: ControlNoise, device: Device, qubits: Collection[int]
) -> tuple[dict[tuple[int, int], float], list[str]]:
    """The entries of `zz` between simulated qubits, and the names of the others.

    A qubit that is not simulated stays in its ground state, where ζ·n n is zero.
    """
    couplings, unused, simulated = {}, [], set(qubits)
    for pair, rate in (noise.zz or {}).items():
        require_known("zz", pair, device)
        if not simulated.issuperset(pair):
            unused.append(source_name("zz", pair))
        elif rate:
            couplings[pair] = rate
    return couplings, unused
