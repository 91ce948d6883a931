"""Monte Carlo over noise paths.

`sampling` runs the method. It asks `step_control` for a grid, whose error `step_doubling` measures
and `levy_area` bounds. `parallel` then spreads `jobs` over threads or an executor, and each job
feeds noise paths to one of the `engines`.
"""
