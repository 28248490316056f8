"""Any quiz is read right, or refused with settings that read it right, or warned of by name.

`LEARNTRACE_DRAWS=5000 pytest tests/reading/test_classroom.py -s -k any_quiz` searches for longer, from fresh seeds.
"""

import os
import random
import shlex
from collections import Counter
from contextlib import ExitStack

import pyarrow as pa
import pytest

from pipeline.config import Config, load_config
from pipeline.engines.local import LocalEngine
from pipeline.errors import InputError
from pipeline.workflows.inspect import inspect_and_write, read_alone
from tests.reading.classroom import EXPORTS, SHAPES, marks_table
from tests.reading.test_properties import saved


def read(file, config):
    with ExitStack() as caches:
        reading, cleaned = read_alone(LocalEngine(), [str(file)], config, caches)
        events = pa.concat_tables(batch.events for batch in cleaned.batches.collect())
    return events.sort_by([("learner_id", "ascending"), ("position", "ascending")]), " ".join(reading.warnings)


def read_as_advised(file):
    """Also returns the settings that were pasted."""
    pasted = []
    for _ in range(3):
        try:
            return *read(file, load_config(None, pasted)), pasted
        except InputError as error:
            assert "--set" in str(error), error
            pasted += shlex.split(str(error)[str(error).index("--set") :])[1::2]
    raise AssertionError(f"still refused with {pasted}")


def holds(events, answers):
    questions = sorted({question for _, question, _ in answers}, key=len, reverse=True)
    named = {item: next(filter(item.endswith, questions), item) for item in set(events["item_id"].to_pylist())}
    found = Counter((row["learner_id"], named[row["item_id"]], round(row["score"], 9)) for row in events.to_pylist())
    return len(named) == len(questions) and found == Counter((*one[:2], round(one[2], 9)) for one in answers)


def outcome(seed, file):
    rng = random.Random(seed)
    draw = rng.choice(SHAPES)(rng)
    file.write_bytes(saved(draw.rows, rng))
    events, warnings, pasted = read_as_advised(file)
    if holds(events, draw.answers):
        return "right after a refusal" if pasted else "right"
    assert draw.unknowable, (seed, pasted, warnings)
    assert any(name in warnings + " ".join(pasted) for name in draw.unknowable), (seed, draw.unknowable, warnings)
    assert holds(read(file, Config().changed(draw.settings))[0], draw.answers), seed
    return "warned of"


def test_any_quiz_is_read_right_or_asked_about(tmp_path):
    count = int(os.environ.get("LEARNTRACE_DRAWS", 0))
    first = int.from_bytes(os.urandom(4)) if count else 0
    outcomes = Counter(outcome(seed, tmp_path / "quiz.csv") for seed in range(first, first + (count or 120)))
    print(f"From seed {first}: {dict(outcomes)}")
    assert outcomes["right"] > 0.7 * outcomes.total()


@pytest.mark.parametrize("seed", [10774, 10880, 11375, 20107, 20185, 21654, 21951, 32597, 41487, 41703])
def test_rare_draws(seed, tmp_path):
    assert outcome(seed, tmp_path / "quiz.csv") != "warned of" or seed == 21951


@pytest.mark.parametrize("shape", EXPORTS)
def test_an_export_needs_no_settings_and_gives_the_same_events_however_it_was_saved(shape, tmp_path):
    rng = random.Random(shape.__name__)
    draw, seen = shape(rng), []
    # A spreadsheet may drop the seconds, and ids follow the time.
    rows = [[cell.replace(second=0) if hasattr(cell, "second") else cell for cell in row] for row in draw.rows]
    for _ in range(8):
        (tmp_path / "quiz.csv").write_bytes(saved(rows, rng))
        seen.append(read(tmp_path / "quiz.csv", Config())[0])
    assert holds(seen[0], draw.answers) and all(events.equals(seen[0]) for events in seen)


@pytest.mark.parametrize("seed", range(24))
def test_the_written_settings_read_a_file_as_it_was_read(seed, tmp_path):
    rng, file = random.Random(seed), tmp_path / "quiz.csv"
    file.write_bytes(saved([*SHAPES, marks_table][seed % 16](rng).rows, rng))
    events, _, pasted = read_as_advised(file)
    inspect_and_write([str(file)], load_config(None, pasted), tmp_path / "reading.yaml")
    again, warnings = read(file, load_config(tmp_path / "reading.yaml"))
    assert again.equals(events) and "wide table" not in warnings
