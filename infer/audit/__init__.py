"""An audit: its calls, the names that a package offers, and the verdicts on those."""
