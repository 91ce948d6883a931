"""The figures behind the results' `plot` methods. None of them calls `show`."""
