"""Files that give items their skills, titles and text. They grow with the course, so the driver reads them."""

from collections.abc import Sequence

import pandas as pd
from pyspark.sql import SparkSession

from pipeline.config import Config
from pipeline.errors import InputError
from pipeline.events import tidy_tags
from pipeline.ingest.columns import USUAL_NAMES
from pipeline.ingest.files import LogFile
from pipeline.ingest.records import Sample
from pipeline.sheets import plain, read_sheet

MOST_BYTES = 200_000_000
KEY = ["course_id", "item_id"]
NAMES = {
    **{ours: [ours, *" ".join(USUAL_NAMES[ours]).split()] for ours in [*KEY, "skills"]},
    "title": ["title", "name"],
    "text": ["text", "question_text", "body", "prompt"],
}
# Riiid's two catalogs: a column that gives each away, its id's column and prefix, and its tags' column.
RIIID = {"bundleid": ("questionid", "q", "tags"), "typeof": ("lectureid", "l", "tag")}


def is_riiid_catalog(sample: Sample) -> bool:
    """These come in one folder with the log."""
    header = set(map(plain, sample.content[:200].decode("latin-1").partition("\n")[0].split(",")))
    return any({mark, item, tags} <= header for mark, (item, _, tags) in RIIID.items())


def read_catalog(spark: SparkSession, files: Sequence[LogFile], config: Config) -> pd.DataFrame:
    """An empty `course_id` stands for any course."""
    rows = pd.concat(
        [pd.DataFrame(columns=list(NAMES)), *(_read(Sample.of(spark, file, config, MOST_BYTES)) for file in files)]
    )
    rows = rows[rows.item_id != ""].astype(object)
    merged = rows.groupby(KEY, as_index=False).agg(
        {"skills": lambda tags: tidy_tags("|".join(tags)), "title": "max", "text": "max"}
    )
    return merged.replace({"title": {"": None}, "text": {"": None}})


def with_wording(items: pd.DataFrame, catalog: pd.DataFrame) -> pd.DataFrame:
    own = items[KEY].merge(catalog, how="left", on=KEY)
    general = items[KEY].assign(course_id="").merge(catalog, how="left", on=KEY)
    return items.assign(
        **{name: own[name].where(own[name].notna(), general[name]).to_numpy() for name in ("title", "text")}
    )


def _read(sample: Sample) -> pd.DataFrame:
    try:
        table = read_sheet(sample.text, [*NAMES["item_id"], *(item for item, _, _ in RIIID.values())])
    except ValueError as error:
        raise InputError(f"{sample.file.name} cannot be read as a catalog: {error}. Save it as CSV.") from error
    for mark, (item, prefix, tags) in RIIID.items():
        if {mark, item, tags} <= set(table):
            table = pd.DataFrame({"itemid": prefix + table[item], "skills": table[tags].str.replace(" ", "|")})
    columns = {
        ours: next((table[plain(name)] for name in names if plain(name) in table), "") for ours, names in NAMES.items()
    }
    if isinstance(columns["item_id"], str) or not sample.is_whole:
        raise InputError(
            f"{sample.file.name}: a catalog needs an item_id column, and to be under {MOST_BYTES // 10**6} MB."
        )
    return pd.DataFrame(columns)
