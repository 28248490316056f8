import numpy as np
import pandas as pd
import pytest

from pipeline.config import Config
from pipeline.models.fitting import topics
from tests.helpers import QUICK_FIT, read_table

WORDS = {
    "fractions": "numerator denominator halves thirds simplify quarter",
    "geometry": "triangle angle circle radius polygon vertex",
    "chance": "dice coin probability random outcome odds",
}


def together(groups, found):
    """The share of pairs in one group that share a topic, and that share among all pairs."""
    groups, found = np.asarray(groups), np.asarray(found)
    pairs, same = ~np.eye(len(found), dtype=bool), (found[:, None] == found) & (found != "")
    return same[pairs & (groups[:, None] == groups)].mean(), same[pairs].mean()


def test_untagged_questions_get_concepts_named_by_their_words(learntrace, tmp_path, monkeypatch):
    rng, subjects = np.random.default_rng(0), np.repeat(list(WORDS), 12)
    texts = [f"<p>What is the {' '.join(rng.choice(WORDS[name].split(), 4, False))}?</p>" for name in subjects]
    catalog = pd.DataFrame({"item_id": [f"q{n:02}" for n in range(36)], "text": texts})
    catalog.to_csv(tmp_path / "catalog.csv", index=False)
    log = pd.DataFrame({"learner_id": np.repeat(range(5), 36), "item_id": np.tile(catalog.item_id, 5)})
    log.assign(correct=rng.integers(2, size=len(log))).to_csv(tmp_path / "log.csv", index=False)
    options = ["--warehouse", tmp_path / "w", "--model", "sparfa", "--set=topics.count=3", *QUICK_FIT]

    learntrace("run", tmp_path / "log.csv", f"--set=input.catalog={tmp_path}/catalog.csv", *options)

    found = read_table(tmp_path / "w", "questions").skills
    within, by_chance = together(subjects, found)
    assert within > 1.8 * by_chance
    assert set(read_table(tmp_path / "w", "learner_state").concept) == set(found)
    assert {word for name in found for word in name.removeprefix("topic: ").split(", ")} <= set(
        " ".join(WORDS.values()).split()
    )
    monkeypatch.setattr(topics, "topics", lambda *_: pytest.fail("a refit on the same items keeps its topics"))
    learntrace("fit", "--force", *options)
    assert read_table(tmp_path / "w", "questions").skills.equals(found)


def test_on_memphis_the_variants_of_a_sentence_share_a_topic(real_data):
    rows = pd.read_csv(real_data / "formats/datashop/memphis_transactions.txt.gz", sep="\t", low_memory=False)
    rows = rows[rows.Outcome != "STUDY"].dropna(subset="KC (Cluster)").drop_duplicates("Problem Name")
    within, by_chance = together(rows["KC (Cluster)"], topics.topics(list(rows["Problem Name"]), Config()))
    assert within > 3 * by_chance
