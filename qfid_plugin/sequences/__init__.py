"""Lists of pulses, waits and instant unitaries, through which one path of each process runs."""
