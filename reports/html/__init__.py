"""`report.html` and the data inside it."""
