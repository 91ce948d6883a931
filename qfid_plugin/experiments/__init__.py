"""The standard experiments of a lab, as `Experiment`s for `predict`.

Those on one qubit couple to `"detuning"` by Z/2 and to `"amplitude"` by the drive. Their value is
the probability of the noiseless outcome. Rabi frequencies are angular: the drive is rabi·X/2.
"""

from .benchmarking import randomized_benchmarking
from .one_qubit import cpmg, rabi, ramsey, spin_lock, xy8

__all__ = ["cpmg", "rabi", "ramsey", "randomized_benchmarking", "spin_lock", "xy8"]
