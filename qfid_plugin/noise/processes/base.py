"""What other folders may ask of any noise process, beyond its public methods."""

from ..._types import Array
from ..increments.increment_laws import GaussianIncrements, Increments
from .abstract import GaussianNoise as GaussianNoise
from .abstract import NoiseProcess as NoiseProcess
from .composite import MappedNoise as MappedNoise


def summands(process: NoiseProcess) -> tuple[tuple[float, NoiseProcess], ...]:
    """The independent processes that add up to this one, each after its factor."""
    return process._parts()


def one_sided_psd(process: NoiseProcess, frequencies: Array) -> Array | None:
    """The one-sided spectrum of the field b, or None if it has none."""
    return process._one_sided(frequencies)


def increments(process: NoiseProcess, grid: Array) -> Increments:
    """The law of the increments on `grid`, which starts at 0 and increases."""
    return process._increments(grid)


def gaussian_increments(process: NoiseProcess, grid: Array) -> GaussianIncrements:
    """`increments` with their covariance, for a method that has already required Gaussian noise."""
    if not isinstance(process, GaussianNoise):
        raise TypeError(f"{process!r} is not Gaussian")
    return process._increments(grid)


def mean_angle(process: NoiseProcess, times: Array) -> Array:
    """E[X_t − X_0].

    It is exact for Gaussian, telegraph and recorded noise, and a quadrature for a function of
    Gaussian noise. Otherwise it is estimated as `variance` is, and is zero unless significant.
    """
    return process._mean_angle_at(times)


def is_zero(process: NoiseProcess, duration: float) -> bool:
    """Whether every path is known to stay at zero. A variance of zero does not show that."""
    return process._is_identically_zero(duration)


def signature(process: NoiseProcess, times: Array) -> list[Array]:
    """Arrays that tell this process from any other, over a run with these elapsed times."""
    return process._identifying_arrays(times)


def check_paths(process: NoiseProcess, duration: float) -> None:
    """Raise, or warn, if the process cannot draw sound paths of this duration."""
    process._check_paths_lasting(duration)
