"""From rows of text to typed values, the same for every format."""
