"""The standard waveforms, sampled at the midpoints t = k + 1/2, and operations on them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ... import _checks
from ..._types import Array
from ..device import envelopes
from ..device.device import Device
from .braket_shapes import BRAKET_SIGNATURES, braket_shape
from .errors import QasmError, WrongArguments
from .values import (
    Duration,
    covering_samples,
    described,
    expect,
    length,
    number,
    real,
    whole_samples,
)

MAX_COMPUTED = 3 * 10**7
_TEMPLATES = {
    "constant": ("amp", "duration"),
    "gaussian": ("amp", "duration", "sigma"),
    "sech": ("amp", "duration", "sigma"),
    "gaussian_square": ("amp", "duration", "square_width", "sigma"),
    "drag": ("amp", "duration", "sigma", "beta"),
    "sine": ("amp", "duration", "frequency", "phase"),
}
_BRAKET = {name: names for (name, _), names in reversed(BRAKET_SIGNATURES.items())}
_OPERATIONS = ("mix", "sum", "phase_shift", "scale")
# Beyond these, beta is surely in the other convention's unit: samples here, seconds in Braket.
_LEAST_BETA, _MOST_BETA = 1e-6, 1e4


class Waveforms:
    def __init__(
        self, device: Device, custom: dict[str, Callable[..., Any]], is_braket: bool
    ) -> None:
        for name, function in custom.items():
            if not callable(function):
                raise TypeError(f"waveforms[{name!r}] must be a function that returns samples")
        self.device, self.custom = device, custom
        self._is_braket, self._computed = is_braket, 0
        self._cache: dict[tuple[Any, ...], Array] = {}

    def __contains__(self, name: str) -> bool:
        return any(name in names for names in (self.custom, _TEMPLATES, _BRAKET, _OPERATIONS))

    def samples(self, what: str, value: Any) -> Array:
        if isinstance(value, list):
            self._count_samples(20 * len(value))  # Lists are that much slower than arrays.
            value = np.array([number(f"each sample of {what}", item) for item in value], complex)
        return expect(what, value, np.ndarray, "a waveform")

    def call(self, name: str, arguments: list[Any], is_extern: bool) -> Array:
        """`is_extern` says that the program declares it, which the Braket SDK never does."""
        if name in self.custom:
            return self._custom(name, arguments)
        braket_only = name in _BRAKET and name not in _TEMPLATES
        as_braket = braket_only or (name, len(arguments)) in BRAKET_SIGNATURES
        try:
            # What overflows is refused when it is played.
            with np.errstate(all="ignore"):
                if name in _OPERATIONS:
                    return self._operation(name, arguments)
                return (self._braket_template if as_braket else self._template)(name, arguments)
        except WrongArguments as error:
            own = f"the program declares its own {name}, whose arguments fit no built-in waveform"
            reason = own if is_extern and as_braket else error.reason
            raise QasmError(f"{reason}. {how_to_define(name)}") from None

    def arithmetic(self, symbol: str, left: Any, right: Any) -> Array:
        """Sums and products of waveforms, and a waveform times or over a number."""
        both = isinstance(left, np.ndarray) and isinstance(right, np.ndarray)
        with np.errstate(all="ignore"):
            if symbol == "*":
                return self._operation("mix" if both else "scale", [left, right])
            if symbol in ("+", "-") and both:
                return self._operation("sum", [left, right if symbol == "+" else -right])
            if symbol == "/" and isinstance(right, int | float | complex) and right:
                return self._operation("scale", [left, 1 / right])
        raise QasmError(
            f"{symbol} is not supported between {described(left)} and {described(right)}"
        )

    def _count_samples(self, count: int) -> None:
        self._computed += count
        if self._computed > MAX_COMPUTED:
            raise QasmError(f"the waveforms pass the limit of {MAX_COMPUTED} samples in all")

    def _custom(self, name: str, arguments: list[Any]) -> Array:
        # Copies, so that the function cannot change the program's own arrays.
        given = [a.copy() if isinstance(a, list | np.ndarray) else a for a in arguments]
        given = [a.samples * self.device.dt if isinstance(a, Duration) else a for a in given]
        try:
            samples = np.array(self.custom[name](*given))
        except Exception as error:
            raise QasmError(f"waveforms[{name!r}] raised {error!r}") from error
        if samples.ndim != 1 or samples.dtype.kind not in "iufc":
            raise QasmError(f"waveforms[{name!r}] must return a one-dimensional array of numbers")
        self._count_samples(len(samples))
        return samples.astype(complex)

    def _operation(self, name: str, arguments: list[Any]) -> Array:
        if len(arguments) != 2:
            raise WrongArguments(f"{name} takes 2 arguments, got {len(arguments)}")
        first, second = arguments
        if name == "scale" and isinstance(second, np.ndarray | list):
            first, second = second, first  # The specification writes it both ways.
        samples = self.samples(f"the first argument of {name}", first)
        self._count_samples(len(samples))
        if name == "scale":
            return samples * number("the factor of scale", second)
        if name == "phase_shift":
            return samples * np.exp(1j * real("the angle of phase_shift", second))
        other = self.samples(f"the second argument of {name}", second)
        if len(other) != len(samples):
            raise QasmError(f"{name} needs equal lengths, got {len(samples)} and {len(other)}")
        return samples * other if name == "mix" else samples + other

    def _template(self, name: str, arguments: list[Any]) -> Array:
        names = _TEMPLATES[name]
        signature = f"{name}({', '.join(names)})"
        _require_count(signature, names, arguments)
        if len(names) < 4 and isinstance(arguments[0], Duration):
            # oqpy's users often declare the amplitude later. With one number, that is unambiguous.
            arguments = sorted(arguments, key=lambda value: isinstance(value, Duration))
        given = dict(zip(names, arguments, strict=True))
        amplitude = number(f"amp in {signature}", given.pop("amp"))
        rounded = covering_samples if self._is_braket and name == "constant" else whole_samples
        count = rounded(f"duration in {signature}", given.pop("duration"))
        shape = {key: _parameter(key, f"{key} in {signature}", v) for key, v in given.items()}
        key = (name, amplitude, count, *shape.values())
        if key not in self._cache:
            self._count_samples(count)
            self._cache[key] = amplitude * self._shape(name, count, **shape)
            _check_order(signature, count, shape)
        return self._cache[key]

    def _braket_template(self, name: str, arguments: list[Any]) -> Array:
        names = BRAKET_SIGNATURES.get((name, len(arguments)), _BRAKET[name])
        signature = f"{name}({', '.join(names)})"
        _require_count(signature, names, arguments)
        given = dict(zip(names, arguments, strict=True))
        count = covering_samples(f"length in {signature}", given["length"])
        amplitude = number(f"amplitude in {signature}", given.pop("amplitude"))
        if "beta" in given and not isinstance(given["beta"], Duration):
            seconds = real(f"beta in {signature}", given["beta"])
            given["beta"] = Duration(seconds / self.device.dt)
        shape = {key: _parameter(key, f"{key} in {signature}", v) for key, v in given.items()}
        if abs(shape.get("beta", 0)) > _MOST_BETA * shape["sigma"]:
            _checks.warn(
                f"beta in {signature} is in seconds, as in the Braket SDK, and is far longer than "
                "sigma. The imaginary part of the pulse is therefore huge.",
                UserWarning,
            )
        key = ("braket", name, amplitude, *shape.values())
        if key not in self._cache:
            self._count_samples(count)
            self._cache[key] = amplitude * braket_shape(count, **shape)
        return self._cache[key]

    def _shape(self, name: str, count: int, **given: float) -> Array:
        times = np.arange(count) + 0.5
        if name == "constant":
            return np.ones(count)
        if name == "sine":
            turns = given["frequency"] * self.device.dt
            if abs(turns) > 0.5:
                raise QasmError(f"sine is faster than the {0.5 / self.device.dt:.4g} Hz of dt")
            return np.sin(2 * np.pi * turns * times + given["phase"])
        offsets, sigma = times - count / 2, np.float64(given["sigma"])
        if name == "sech":
            return 1 / np.cosh(offsets / sigma)
        if name == "gaussian_square":
            if not 0 <= given["square_width"] <= count + 1e-6:
                raise QasmError("square_width must lie between 0 and the waveform's duration")
            edges = np.maximum(np.abs(offsets) - given["square_width"] / 2, 0)
            return np.exp(-0.5 * (edges / sigma) ** 2)
        beta = given.get("beta", 0.0)
        if self.device.envelope == "ibm":
            return envelopes.drag(count, sigma, beta, "ibm")
        return np.exp(-0.5 * (offsets / sigma) ** 2) * (1 - 1j * beta * offsets / sigma**2)


def how_to_define(name: str) -> str:
    return (
        f"For a waveform of your own, pass waveforms={{{name!r}: function}}: it gets the call's "
        "arguments, with durations in seconds, and returns one sample for each dt"
    )


def _check_order(signature: str, count: int, shape: dict[str, float]) -> None:
    """An `extern` gives only types, so a vendor's other order of two durations would pass."""
    sigma, width = shape.get("sigma", 0.0), shape.get("square_width")
    if count and sigma > (count if width is None else max(width, (count - width) / 2)):
        _checks.warn(
            f"sigma in {signature} is so long that the pulse is nearly flat. If the program "
            "orders the arguments otherwise, give its definition in waveforms.",
            UserWarning,
        )


def _require_count(signature: str, names: tuple[str, ...], arguments: list[Any]) -> None:
    if len(arguments) != len(names):
        raise WrongArguments(f"{signature} takes {len(names)} arguments, got {len(arguments)}")


def _parameter(key: str, what: str, value: Any) -> float:
    if key == "zero_at_edges":
        return expect(what, value, bool, "true or false")
    if key in ("frequency", "phase"):
        return real(what, value)
    if key == "beta" and not isinstance(value, Duration):
        if 0 < abs(beta := real(what, value)) < _LEAST_BETA:
            raise QasmError(
                f"{what} is in samples, and {beta:g} looks like seconds; give it a unit"
            )
        return beta
    if length(what, value) <= 0 and key in ("sigma", "width"):
        raise QasmError(f"{what} must be positive")
    return length(what, value)
