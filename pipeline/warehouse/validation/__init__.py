"""Checking rows with Great Expectations before they are published."""
