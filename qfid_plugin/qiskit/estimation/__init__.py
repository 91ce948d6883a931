"""The fidelity of Qiskit's programs: `estimate` and `annotate`."""
