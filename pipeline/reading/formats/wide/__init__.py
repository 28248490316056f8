"""Quiz exports and gradebooks, which have a row for each attempt and columns for each question."""
