"""Concepts for questions that have text but no tags, by latent Dirichlet allocation."""

import math
import re
import unicodedata

import numpy as np
import pandas as pd

from pipeline.config import Config
from pipeline.core.progress import log
from pipeline.models.vocabulary import TAGGED_ITEM, Vocabulary
from pipeline.reading.catalog import KEY, with_wording

PREFIX = "topic: "
FEWEST_TEXTS, MOST_TOPICS = 10, 50
MOST_WORDS, WORDS_IN_A_NAME = 10_000, 3
# A word in more than this share of the texts says nothing about any.
COMMONEST_SHARE = 0.4
# scikit-learn's list has words that name a subject, such as side, third and interest.
STOP_WORDS = """
about after all also an and any are as at be because been before being both but by can could did do does each for from
had has have he her here him his how if in into is it its may me might must my no nor not of on only or other our she
should so some such than that the their them then there these they this those to too us very was we were what when
where which while who whom whose why will with would you your
"""
# A larger catalog is fitted on an even sample of this many texts.
ITERATIONS, MOST_TEXTS = 30, 10_000


def with_topics(
    counts: pd.DataFrame, catalog: pd.DataFrame, config: Config, known: Vocabulary | None = None
) -> pd.DataFrame:
    """Item counts, with a topic as the tag of each item that has text, in courses whose questions have no tags.

    While `known` has met every such item, its topics stay, so that concepts keep their names.
    """
    tagged = counts.course_id[(counts.kind == "answer") & (counts.skills != "")]
    items = with_wording(counts[~counts.course_id.isin(tagged) & (counts.kind != "recommendation")], catalog)
    items = items[items.text.notna() & (items.skills == "")]
    if not config.topics.enabled or items.text.nunique() < FEWEST_TEXTS:
        return counts
    earlier = (
        items[TAGGED_ITEM[:-1]]
        .merge((known or Vocabulary()).items.query("uses > 0 or skills != ''"), how="left")
        .skills
    )
    if config.fit.warm_start and earlier.notna().all() and earlier.str.startswith(PREFIX).any():
        tags = earlier.to_numpy()
    else:
        texts = sorted(set(items.text))
        tags = items.text.map(dict(zip(texts, topics(texts, config), strict=True))).to_numpy()
    named = counts.merge(items[[*KEY, "kind", "skills"]].assign(topic=tags), how="left")
    return named.assign(skills=named.pop("topic").fillna(named.skills))


def topics(texts: list[str], config: Config) -> list[str]:
    """Each text's likeliest topic, named by its top words; empty for a text that shares no word with another."""
    from sklearn.decomposition import LatentDirichletAllocation  # It is slow to import, and seldom needed.
    from sklearn.feature_extraction.text import CountVectorizer

    count = config.topics.count or min(max(round(math.sqrt(len(texts))), 2), MOST_TOPICS)
    log.info("Finding %d topics in %s texts", count, f"{len(texts):,}")
    counter = CountVectorizer(
        tokenizer=_words,
        token_pattern=None,
        stop_words=STOP_WORDS.split(),
        max_features=MOST_WORDS,
        min_df=2,
        max_df=max(int(COMMONEST_SHARE * len(texts)), 2),
        binary=True,
    )
    try:
        bags = counter.fit_transform(texts)
    except ValueError:  # No word is left.
        return [""] * len(texts)

    lda = LatentDirichletAllocation(count, max_iter=ITERATIONS, random_state=config.fit.seed % 2**32)
    lda.fit(bags[:: math.ceil(len(texts) / MOST_TEXTS)])
    top_words = counter.get_feature_names_out()[np.argsort(-lda.components_, kind="stable")[:, :WORDS_IN_A_NAME]]
    names = [PREFIX + ", ".join(words) for words in top_words]
    likeliest = lda.transform(bags).argmax(axis=1)
    return [names[topic] if words else "" for topic, words in zip(likeliest, bags.getnnz(axis=1), strict=True)]


def _words(text: str) -> list[str]:
    """Runs of two or more letters and their marks, outside HTML's tags."""
    bare = re.sub(r"<[^<>]*>", " ", text)
    letters = "".join(character if unicodedata.category(character)[0] in "LM" else " " for character in bare)
    return [word for word in letters.split() if len(word) > 1]
