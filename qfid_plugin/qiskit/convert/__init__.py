"""Read Qiskit's circuits and schedules."""
