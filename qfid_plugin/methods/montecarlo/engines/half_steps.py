"""The noiseless propagators over the half steps of a grid."""

from .strang import HalfSteps as HalfSteps
