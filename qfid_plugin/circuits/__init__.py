"""Gate-level methods for circuits too wide to simulate pulse by pulse. Free of Qiskit."""
