"""Pulse programs, device models and control noise, free of Qiskit."""
