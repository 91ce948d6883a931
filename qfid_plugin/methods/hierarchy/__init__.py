"""Exact moments of the fidelity from the hierarchical equations of motion (HEOM).

For classical Ornstein-Uhlenbeck noise the hierarchy is an expansion in Hermite polynomials of the
noise. `modes` builds its levels, `copies` the state of one level, and `heom` finds the depth.
Three integrators solve it at a given depth: `exponential`, `arnoldi` and `interaction_picture`.
"""
