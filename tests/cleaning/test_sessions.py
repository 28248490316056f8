import hashlib

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from pipeline.cleaning import sessions
from pipeline.config import Sessions
from pipeline.core.events import EVENT_FIELDS, SORT_KEY, TRACK

SETTINGS = Sessions(idle_minutes=30, untimed_events=3)


def random_events(rng, count=300):
    minutes = pd.to_timedelta(rng.integers(0, 100, count) * 15, unit="min")
    events = pd.DataFrame(
        {
            "event_id": [f"e{number}" for number in rng.permutation(count)],
            "learner_id": rng.choice(["a", "B", "é", "a b"], count),
            "course_id": rng.choice(["x", "y"], count),
            "item_id": rng.choice(["q1", "q2"], count),
            "kind": rng.choice(["answer", "resource"], count),
            "timestamp": pd.Series(pd.Timestamp("2025-01-06", tz="UTC") + minutes).where(rng.random(count) < 0.8),
            "order": pd.array(rng.integers(3, size=count)).copy(),
        }
    )
    events.loc[rng.random(count) < 0.3, "order"] = None
    return events.assign(correct=(events.kind == "answer") * 1, duration=None, skills=None, score=None, graded_at=None)


def one_by_one(events):
    """The rule as docs/input.md states it."""
    found = {}
    for _, track in events.sort_values(SORT_KEY, na_position="first").groupby(TRACK):
        previous = pd.NaT
        for position, event in enumerate(track.itertuples(), 1):
            if pd.isna(event.timestamp):
                begins = position % 3 == 1
            else:
                begins = pd.isna(previous) or event.timestamp - previous > pd.Timedelta(minutes=30)
            if begins:
                session = hashlib.md5(f"session{event.event_id}".encode()).hexdigest()
            found[event.event_id], previous = (position, session), event.timestamp
    return found


def places(*parts):
    return {row["event_id"]: (row["position"], row["session_id"]) for part in parts for row in part.to_pylist()}


@pytest.mark.parametrize("seed", range(5))
def test_events_are_placed_as_the_rule_says_whether_at_once_or_in_two_parts(seed):
    rng = np.random.default_rng(seed)
    events = random_events(rng)
    whole = sessions.sessionize(pa.Table.from_pandas(events, EVENT_FIELDS), sessions.NO_ENDS, SETTINGS)
    assert places(whole) == one_by_one(events)

    is_early = whole["position"].to_numpy() <= rng.integers(2, 35)
    early, late = whole.filter(is_early), whole.filter(~is_early).select(EVENT_FIELDS.names)
    ends = sessions.track_ends(early)
    continued = sessions.sessionize(late, ends, SETTINGS)
    assert not len(sessions.late_tracks(late, ends))
    assert places(early, continued) == places(whole)

    none = sessions.summarize(whole, whole[:0])[:0]
    summed = sessions.summarize(continued, sessions.summarize(early, none)).to_pandas().set_index("session_id")
    expected = whole.to_pandas().groupby("session_id")
    assert summed.events.to_dict() == expected.size().to_dict()
    assert summed.correct_answers.to_dict() == expected.correct.sum().to_dict()
    pd.testing.assert_series_equal(summed.ended_at.sort_index(), expected.timestamp.max(), check_names=False)


def test_only_a_track_with_an_event_before_its_end_is_late():
    events = pa.Table.from_pandas(random_events(np.random.default_rng(0)), EVENT_FIELDS)
    placed = sessions.sessionize(events, sessions.NO_ENDS, SETTINGS)
    assert sessions.late_tracks(placed[:1], sessions.track_ends(placed)).equals(placed[:1].select(TRACK))
