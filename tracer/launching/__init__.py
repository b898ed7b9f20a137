"""Finds the program and its Python, starts them, and waits for them to end."""
