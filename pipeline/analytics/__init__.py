"""From events and fitted models to what people act on. pandas in, pandas out; no Spark."""
