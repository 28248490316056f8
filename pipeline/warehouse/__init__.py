"""The Delta tables and models on disk: declaring, writing, validating, committing, maintaining and exporting them."""
