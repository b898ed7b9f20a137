"""Rewrites and checks the source of users."""
