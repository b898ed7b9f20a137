"""What `annotate` and `lint` both know of a program."""
