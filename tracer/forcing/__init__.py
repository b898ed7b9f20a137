"""Forces an interleaving inside the program, for `confirm`. It runs as a helper of the probe."""
