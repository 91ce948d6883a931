"""Monte Carlo over noise paths.

`sampling` runs the method. It asks `step_control` for a grid, which starts from `stiff_grid` and is
refined until the errors from `step_doubling`, `levy_area` and `loss_spacing` are small. The runner
then gets one of the `jobs`, which feeds noise paths to one of the `engines` and reads out
its states.
"""
