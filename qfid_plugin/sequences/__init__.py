"""Lists of pulses, waits and instant unitaries, through which one path of each process runs.

A `Step` is read once, and a sequence becomes a `Train` of distinct steps. `slices` holds what is
computed of a step for any noise. `commuting`, `hierarchy`, `long_drive`, `weak_noise` and
`shared_paths` are the methods that build on it. `joined` writes a train as one problem instead.
"""
