"""The work of `plain_spark` in DuckDB, as the floor of one machine: `python -m benchmarks.plain_duckdb LOGS OUT`."""

import sys

import duckdb

SESSIONS = """
    SELECT *, sum(starts) OVER (PARTITION BY learner_id ORDER BY timestamp) AS session
    FROM (
        SELECT *, coalesce(epoch(timestamp) - epoch(lag(timestamp) OVER learner) > 1800, true)::INT AS starts
        FROM (SELECT DISTINCT * FROM read_csv($logs))
        WINDOW learner AS (PARTITION BY learner_id ORDER BY timestamp)
    )
"""

if __name__ == "__main__":
    with duckdb.connect(config={"autoinstall_known_extensions": False}) as connection:
        connection.execute(
            f"COPY ({SESSIONS}) TO $out", {"logs": f"{sys.argv[1]}/*.csv", "out": f"{sys.argv[2]}.parquet"}
        )
