"""From typed rows to events in sessions, for some whole learners at a time. There is no Spark in it."""
