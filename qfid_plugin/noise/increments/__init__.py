"""The laws of a process's increments over the steps of a grid, and drawing from them."""
