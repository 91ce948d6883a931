"""The validated problem, the QuTiP adapter, time grids and structure detection."""
