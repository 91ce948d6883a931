"""The Hamiltonian of a program on a device, without noise."""
