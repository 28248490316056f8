"""The steps that commands share. Most take a `Draft` of the next run and return another."""
