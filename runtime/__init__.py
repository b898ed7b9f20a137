"""What annotated programs import."""
