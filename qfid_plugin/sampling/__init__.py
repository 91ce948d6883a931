"""What every sampled method shares: options, rounds, workers, progress and merging."""
