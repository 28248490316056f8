"""From files and tables to typed rows. It knows nothing of Spark, or of what a warehouse has stored but its sources."""
