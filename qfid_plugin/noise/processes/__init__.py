"""The noise processes that users build."""

# It gives every process its `+`, `*` and `map`.
from . import composite as composite
