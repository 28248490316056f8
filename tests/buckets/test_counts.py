from collections import Counter

import pandas as pd

from pipeline.buckets.absences import Absences
from pipeline.buckets.item_counts import ItemCounts
from pipeline.config import Config
from pipeline.models.frames import as_events
from pipeline.models.vocabulary import count_items


def test_an_item_whose_events_are_all_withdrawn_is_no_longer_in_use():
    log = pd.DataFrame({"learner_id": "a", "item_id": ["stays", "stays", "goes"], "correct": [1, 0, 1]})
    events = as_events(log, Config())
    left = ItemCounts(count_items(events)) + -ItemCounts(count_items(events[1:]))
    assert left.in_use[["item_id", "uses", "graded", "right"]].to_numpy().tolist() == [["stays", 1, 1, 1]]


def test_a_files_absences_are_told_once_a_mend_explains_half_of_them():
    stored, covered, absent = (Counter({("half", 0): count, ("fewer", 0): count}) for count in (20, 16, 4))
    assert Absences(stored, covered, absent, explained=Counter(half=2, fewer=1)).by_file == {"half": 4}
