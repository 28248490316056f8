"""From knowledge to `expected_score`: each skill's quiz, the next visit, and the evidence beside it."""
