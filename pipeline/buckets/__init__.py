"""What a task does with one bucket of learners. Each step is a plain function of the bucket, with no Spark in it."""
