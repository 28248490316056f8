"""A table's files: where they lie, how they are named, and how they are written."""
