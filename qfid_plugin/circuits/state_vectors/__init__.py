"""The gate-level method for any circuit on a few qubits."""

from .vector_estimator import MOST_QUBITS as MOST_QUBITS
from .vector_estimator import StateVectors as StateVectors
