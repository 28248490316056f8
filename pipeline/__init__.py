"""learntrace. The public Python interface is `pipeline.api` and `pipeline.errors`; the rest is internal."""
