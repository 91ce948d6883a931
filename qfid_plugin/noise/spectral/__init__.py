"""Gaussian noise that is given by its power spectral density."""
