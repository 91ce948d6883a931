"""Ways to solve a Problem. Nothing here knows about Qiskit or Matplotlib."""
