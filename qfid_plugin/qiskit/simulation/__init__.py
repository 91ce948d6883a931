"""`Simulator`, which gives counts under noise with memory."""
