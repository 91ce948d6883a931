"""Read a solver's arguments, in every form that QuTiP takes, into a Problem."""
