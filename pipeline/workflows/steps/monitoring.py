"""Measure a night from its draft, and compare it with the earlier nights in `runs`. It takes no Spark job."""

import json
from itertools import pairwise

import numpy as np

from pipeline.analytics.nights import USUAL, Measure, Night, departures
from pipeline.config import Config
from pipeline.core.progress import log
from pipeline.errors import ValidationFailed
from pipeline.workflows.steps.draft import Draft

# A run that finds nothing is an empty night only after this share of the usual gap. Sooner, it is a retry.
DUE_AFTER = 0.75
# The usual gap between nights is taken from this many of the latest runs that kept rows.
RECENT_RUNS = 30


def watch(draft: Draft, config: Config) -> Draft:
    """Note the night's measures, and warn or fail if they are unusual. The first load is a history, and is no night."""
    if not draft.published["events"]:
        return draft
    night = {**_arrivals(draft), **_removals(draft), **_calibration(draft)}
    found = list(departures(night, _earlier_nights(draft), config.monitor))
    if found and config.monitor.departures == "fail":
        lines = ["Nothing was published, because this night is unlike the earlier ones:", *found]
        raise ValidationFailed("\n  ".join([*lines, "If it is right, run again with --set monitor.departures=warn."]))
    for line in found if config.monitor.departures == "warn" else []:
        log.warning("Unusual night. %s", line)
    return draft.noting(night={name: measure._asdict() for name, measure in night.items()}, departures=found)


def _earlier_nights(draft: Draft) -> list[Night]:
    noted = (json.loads(run["details"]).get("night", {}) for run in draft.earlier_runs)
    return [{name: Measure(**measure) for name, measure in night.items()} for night in noted]


def _arrivals(draft: Draft) -> Night:
    if not (read := draft.run["rows_read"]):
        return {"volume": Measure(0, 0)} if draft.run["command"] != "trace" and _is_due(draft) else {}
    night = {"volume": Measure(draft.run["kept"], read), "reject_share": Measure(draft.run["rejected"] / read, read)}
    before = draft.warehouse.read("item_counts", draft.published["item_counts"]).to_pandas()
    graded, right = (int(draft.frame("item_counts")[name].sum() - before[name].sum()) for name in ("graded", "right"))
    # With retractions, the difference is no longer the night's answers alone.
    if graded > 0 and 0 <= right <= graded:
        night["share_right"] = Measure(right / graded, graded)
    return night


def _removals(draft: Draft) -> Night:
    if "removed_events" not in draft.details:
        return {}
    stored = sum(file.rows for file in draft.published["events"])
    return {"removed_share": Measure(draft.details["removed_events"] / stored, stored)}


def _is_due(draft: Draft) -> bool:
    starts = [run["started_at"] for run in draft.earlier_runs if run["kept"]][-RECENT_RUNS:]
    gaps = [(later - earlier).total_seconds() for earlier, later in pairwise(starts)]
    return bool(
        gaps and (draft.run["started_at"] - starts[-1]).total_seconds() > DUE_AFTER * np.quantile(gaps, USUAL[1])
    )


def _calibration(draft: Draft) -> Night:
    excess, answers = draft.calibration
    return {"calibration": Measure(excess / answers, answers)} if answers else {}
