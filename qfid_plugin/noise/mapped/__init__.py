"""The increments of a function of a field, as in `process.map(f)`."""
