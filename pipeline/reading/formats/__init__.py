"""A reader for each format of log. `registry` lists them."""
