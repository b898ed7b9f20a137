"""The evidence rules: from observations to annotations and findings."""
