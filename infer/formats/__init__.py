"""The files that analysis reads and writes, other than traces."""
