"""Two floors. With no arguments: start Spark and run one trivial job.

With LOGS and OUT: read CSV, drop duplicates, sessionize and write Parquet.
"""

import sys

from pyspark.sql import SparkSession, Window
from pyspark.sql import functions as F

SCHEMA = (
    "learner_id string, kind string, item_id string, correct int, timestamp timestamp, duration double, skills string"
)
SETTINGS: dict[str, str | int | float | bool | None] = {
    "spark.master": "local[*]",
    "spark.driver.host": "127.0.0.1",
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.driver.memory": "4g",
    "spark.ui.enabled": "false",
    "spark.sql.shuffle.partitions": "8",
}

if __name__ == "__main__":
    spark = SparkSession.builder.config(map=SETTINGS).getOrCreate()
    if len(sys.argv) == 1:
        spark.range(10).count()
    else:
        learner = Window.partitionBy("learner_id").orderBy("timestamp")
        rows = spark.read.csv(sys.argv[1], SCHEMA, header=True).dropDuplicates()
        gap = F.unix_seconds("timestamp") - F.unix_seconds(F.lag("timestamp").over(learner))
        rows = rows.withColumn("starts", F.coalesce(gap > 1_800, F.lit(True)).cast("int"))
        rows.withColumn("session", F.sum("starts").over(learner)).write.parquet(sys.argv[2])
