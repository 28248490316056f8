"""HTML pages that open offline: the report on a warehouse, and the results of parameter recovery."""
