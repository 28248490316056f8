"""Concepts for questions that have text but no tags, from MLlib's online LDA."""

import math
from typing import cast

import numpy as np
import pandas as pd
from pyspark.sql import SparkSession

from pipeline.config import Config
from pipeline.ingest.catalog import KEY, with_wording
from pipeline.models.vocabulary import TAGGED_ITEM, Vocabulary
from pipeline.progress import log
from pipeline.spark.session import is_remote

PREFIX = "topic: "
FEWEST_TEXTS, MOST_TOPICS = 10, 50
MOST_WORDS, WORDS_IN_A_NAME = 10_000, 3
# A word in more than this share of the texts says nothing about any.
COMMONEST_SHARE = 0.4
ITERATIONS, TEXTS_A_BATCH = 30, 2_000


def with_topics(
    spark: SparkSession, counts: pd.DataFrame, catalog: pd.DataFrame, config: Config, known: Vocabulary | None = None
) -> pd.DataFrame:
    """Item counts, with a topic as the tag of each item that has text, in courses whose questions have no tags.

    While `known` has met every such item, its topics stay, so that concepts keep their names.
    """
    tagged = counts.course_id[(counts.kind == "answer") & (counts.skills != "")]
    items = with_wording(counts[~counts.course_id.isin(tagged) & (counts.kind != "recommendation")], catalog)
    items = items[items.text.notna() & (items.skills == "")]
    if not config.topics.enabled or items.text.nunique() < FEWEST_TEXTS:
        return counts
    earlier = items[TAGGED_ITEM[:-1]].merge((known or Vocabulary()).items, how="left").skills
    if config.fit.warm_start and earlier.notna().all() and earlier.str.startswith(PREFIX).any():
        tags = earlier.to_numpy()
    elif is_remote(spark):
        log.warning("Topics need MLlib, which Spark Connect does not offer in full. Untagged questions stay untagged.")
        return counts
    else:
        texts = sorted(set(items.text))
        tags = items.text.map(dict(zip(texts, topics(spark, texts, config), strict=True))).to_numpy()
    named = counts.merge(items[[*KEY, "kind", "skills"]].assign(topic=tags), how="left")
    return named.assign(skills=named.pop("topic").fillna(named.skills))


def topics(spark: SparkSession, texts: list[str], config: Config) -> list[str]:
    """Each text's likeliest topic, named by its top words; empty for a text that shares no word with another."""
    from pyspark.ml import Pipeline
    from pyspark.ml.clustering import LDA, LDAModel
    from pyspark.ml.feature import CountVectorizer, CountVectorizerModel, RegexTokenizer, StopWordsRemover

    count = config.topics.count or min(max(round(math.sqrt(len(texts))), 2), MOST_TOPICS)
    log.info("Finding %d topics in %s texts", count, f"{len(texts):,}")
    # One partition in a fixed order, so that the result does not depend on the cluster.
    rows = spark.createDataFrame(pd.DataFrame({"text": texts})).coalesce(1)
    splitter = RegexTokenizer(inputCol="text", outputCol="tokens", pattern=r"<[^<>]*>|[^\p{L}\p{M}]", minTokenLength=2)
    stops = StopWordsRemover(inputCol="tokens", outputCol="words", locale="en_US")
    counter = CountVectorizer(inputCol="words", outputCol="features", vocabSize=MOST_WORDS, minDF=2, binary=True)
    reader = Pipeline(stages=[splitter, stops, counter.setMaxDF(max(COMMONEST_SHARE * len(texts), 2))]).fit(rows)
    if not (words := cast(CountVectorizerModel, reader.stages[-1]).vocabulary):
        return [""] * len(texts)

    batch_share = min(TEXTS_A_BATCH / len(texts), 1)
    lda = LDA(k=count, optimizer="online", seed=config.fit.seed, maxIter=ITERATIONS, subsamplingRate=batch_share)
    # The default offset damps the first thousand steps, which suits corpora far larger than a catalog.
    model: LDAModel = lda.setLearningOffset(1.0).fit(bags := reader.transform(rows))
    described = model.describeTopics(WORDS_IN_A_NAME).orderBy("topic").collect()
    names = [PREFIX + ", ".join(words[index] for index in topic.termIndices) for topic in described]
    shares = [row[0].toArray() for row in model.transform(bags).select("topicDistribution").collect()]
    return [names[np.argmax(share)] if share.any() else "" for share in shares]
