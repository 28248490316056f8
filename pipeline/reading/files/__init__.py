"""Where rows come from: files, Delta tables and catalog tables, found, sampled and cut into records."""
