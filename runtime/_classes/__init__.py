"""Puts the features that a class declares together, for it and for each instance."""
