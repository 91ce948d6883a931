"""Laws of a function of a few normal angles, from quasi-random draws of the angles."""

from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np
from scipy.special import ndtri

from .. import _checks
from .._types import Array
from .law import Marginal
from .sampled import empirical


@lru_cache(maxsize=2)
def _normal_points(angles: int, power: int) -> Array:
    from scipy.stats import qmc  # Slow to import, and rarely needed.

    return ndtri(qmc.Sobol(angles, seed=0).random_base2(power) + 2.0**-31)


class DrawnMarginal(Marginal):
    """The law of `function(z)`, z being `(draws, angles)` standard normals; no time stepping."""

    tail_advice = "For small infidelities, method='weak' reaches further."

    def __init__(self, function: Callable[[Array], Array], angles: int, cost: int) -> None:
        self._function, self._angles = function, angles
        self._power = int(np.clip(22 - np.log2(cost), 13, 16))
        self.count = 2**self._power

    @cached_property
    def values(self) -> Array:
        return self._function(_normal_points(self._angles, self._power))

    @cached_property
    def _empirical(self) -> Marginal:
        return empirical(self.values)

    def announced(self) -> "DrawnMarginal":
        """For results whose `reason` promised an exact distribution."""
        _checks.warn(
            "The angle spans too many oscillations to tabulate, so the distribution comes from "
            f"draws: probabilities are accurate to {self.probability_error:.1g}."
        )
        return self

    def tails(self, levels: Array) -> tuple[Array, Array]:
        return self._empirical.tails(levels)

    def density(self, levels: Array) -> Array:
        return self._empirical.density(levels)

    def level(self, below: Array, above: Array) -> Array:
        return self._empirical.level(below, above)

    def draw(self, generator: np.random.Generator, count: int) -> Array:
        return self._function(generator.standard_normal((count, self._angles)))


def moment_from_draws(
    name: str,
    at: Callable[[int], DrawnMarginal],
    times: int,
    function: Callable[[Array, int], Array],
) -> Array:
    """E[function(G, index)]: the last resort for a moment whose closed form has too many terms."""
    _checks.warn(
        f"{name} has too many terms to sum, so it comes from draws of the noise angles; expect "
        f"a relative error of about {2 * at(times - 1).probability_error:.0%}."
    )
    return np.array([function(at(index).values, index).mean() for index in range(times)])
