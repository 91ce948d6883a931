"""Closed forms for noise that commutes with the Hamiltonian."""
