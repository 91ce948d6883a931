"""The gate-level noise model: a small error after each gate and wait."""
