"""Exact moments of the fidelity from the hierarchical equations of motion (HEOM).

For classical Ornstein-Uhlenbeck or telegraph noise, the hierarchy is an expansion in orthogonal
polynomials of the noise. `modes` builds its levels, `copies` the state of one level, and `heom`
finds the depth. Three integrators solve it at a given depth: `exponential`, `polynomial` and
`interaction_picture`. With one copy they also carry several initial matrices at once, which gives
the mean channel.
"""
