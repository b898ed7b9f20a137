"""Begins and ends the recording, inside the program."""
