"""What every sampled method shares.

A method supplies a *job*: a picklable function from seeds to a `Reading`. The `runner` calls it in
rounds, on the workers of `parallel`, for as long as `stopping` and the user's `options` ask.
`pooling` merges finished runs that have the same `fingerprint`.
"""
