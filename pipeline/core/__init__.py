"""What every layer shares: an event's columns, Arrow helpers, paths, progress, and the causes of failures."""
