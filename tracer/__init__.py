"""Launching and recording. Runs inside the program, so it uses the standard library alone."""
