"""One module for each command, named after it. `run` also has the single steps, `ingest`, `fit` and `trace`."""
