"""Monte Carlo over noise paths: the step size, the parallel run and the engines."""
