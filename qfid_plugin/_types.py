"""Type aliases shared by every layer. Those of the solvers' arguments are in `_arguments`."""

from typing import Any, Literal

from numpy.typing import NDArray

Array = NDArray[Any]

MethodName = Literal["auto", "exact", "weak", "quasistatic", "sampled"]
EngineName = Literal["auto", "compiled", "numpy", "ssesolve"]
SchemeName = Literal["platen", "rouchon", "euler", "milstein", "pred_corr"]
