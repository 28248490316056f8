"""Table schemas, staging, expectation suites and publishing."""
