"""Read and check the arguments of `optimize_pulse`."""
