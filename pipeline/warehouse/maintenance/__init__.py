"""Checking a warehouse, rolling it back, vacuuming it, and finding what to erase."""
