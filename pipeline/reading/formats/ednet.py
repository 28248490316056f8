"""EdNet's KT1, as settings of the plain reader: a file for each learner, and milliseconds. Its catalog has the keys."""

from collections.abc import Sequence

from pipeline.config import Input
from pipeline.reading.asking import Settings
from pipeline.reading.columns import first_named


def preset(names: Sequence[str], given: Input) -> Settings:
    if not first_named(names, "solving_id"):
        return {}
    found: Settings = {"input.learner_from_file": True}
    if (elapsed := first_named(names, "elapsed_time")) and given.columns.duration in (None, elapsed):
        found |= {"input.columns.duration": elapsed, "input.duration_unit": "milliseconds"}
    return found
