"""What is known of items: skills, titles, text and answer keys. It grows with the course, so the driver holds it."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.config import DEFAULT_COURSE, Input
from pipeline.core.arrays import column, each_distinct, holds, only, with_columns
from pipeline.core.events import tidy_tags
from pipeline.errors import InputError
from pipeline.reading.asking import quoted
from pipeline.reading.columns import KEY_NAMES, USUAL_NAMES, with_legacy
from pipeline.reading.files.samples import FileSample
from pipeline.reading.files.sheets import plain, read_sheet
from pipeline.reading.formats.documents import TOTAL
from pipeline.reading.formats.tabular import meanings
from pipeline.reading.typing import values

MOST_BYTES = 200_000_000
KEY = ["course_id", "item_id"]
NAMES = {
    **{ours: [ours, *" ".join(USUAL_NAMES[ours]).split()] for ours in [*KEY, "skills"]},
    "title": ["title", "name"],
    "text": ["text", "question_text", "body", "prompt"],
    "answer_key": [*KEY_NAMES.split(), "answer"],
}
NAMES["skills"] += [
    "subject_id",
    "subject",
    "subjects",
    "concept_id",
    "concepts",
    "kc_id",
    "kcs",
    "topics",
    "knowledge_code",
]
HEADER_BYTES = 2000  # of a file's start, in which the header of a published catalog is sought


class Published(NamedTuple):
    """The columns of a data set's catalog, which comes in one folder with its logs."""

    signature: str  # a column that gives it away
    item: str
    prefix: str  # that the logs' reader puts before an item's id
    tags: str
    separator: str  # between tags

    def fits(self, header: Iterable[str]) -> bool:
        return {self.signature, self.item, self.tags} <= set(header)


PUBLISHED = [
    Published("explanationid", "questionid", "", "tags", ";"),  # EdNet's
    Published("bundleid", "questionid", "q", "tags", " "),  # Riiid's questions
    Published("typeof", "lectureid", "l", "tag", " "),  # Riiid's lectures
]
LOG_NAMES = {
    plain(name) for name in ["learner_id", "timestamp", "user_answer", *" ".join(USUAL_NAMES["learner_id"]).split()]
}
NO_KEY = "the catalog has no correct_answer for item_id"


@dataclass(frozen=True)
class Lookup:
    """What tasks need of the catalog."""

    tags: pa.Table
    keys: pa.Table
    wholes: pa.Array

    @classmethod
    def of(cls, catalog: pd.DataFrame) -> "Lookup":
        def listing(name: str) -> pa.Table:
            rows = catalog[catalog[name].notna()]
            listed = [f"{course}\x1f{item}" for course, item in zip(rows.course_id, rows.item_id, strict=True)]
            return pa.table({"item": pa.array(listed, pa.string()), "value": pa.array(list(rows[name]), pa.string())})

        return cls(
            listing("skills"),
            listing("answer_key"),
            pa.array(list(catalog.item_id[catalog.is_whole.eq(True)]), pa.string()),
        )

    def marked(self, rows: pa.Table) -> pa.Table:
        """Rows of text, with totals skipped and chosen answers marked by their key."""
        if len(self.wholes) and "verb" in rows.column_names:
            is_total = pc.and_(column(rows, "verb").is_valid(), pc.is_in(column(rows, "item_id"), self.wholes))
            rows = with_columns(rows, skip=pc.coalesce(column(rows, "skip"), only(pa.scalar(TOTAL), is_total)))
        if "response" not in rows.column_names:
            return rows
        course, item, response = (values.text(column(rows, name)) for name in [*KEY, "response"])
        key = pc.coalesce(
            values.text(column(rows, "correct_answer")), _found(self.keys, course.fill_null(DEFAULT_COURSE), item)
        )
        # A cell such as T is a mark, unless its question's key is of that kind too.
        is_mark = pc.and_(column(rows, "column").is_valid(), column(rows, "correct").is_valid())
        key = only(key, pc.or_(pc.invert(is_mark), pc.is_in(pc.utf8_lower(key), pa.array(list(values.CHOICES)))))
        is_right = pc.equal(*(each_distinct(one, values.as_answer, pa.string()) for one in (response, key)))
        lacks_key = holds(response.is_valid()) & holds(item.is_valid()) & holds(key.is_null())
        lacks_key &= holds(column(rows, "correct").is_null())
        if not values.text(column(rows, "timestamp")).drop_null() and "has_legacy" not in rows.column_names:
            # Without a time the mark is part of the id, so the row may be stored as another key marked it.
            rows = with_legacy(
                rows, correct=pc.coalesce(pc.if_else(is_right, "false", "true"), column(rows, "correct"))
            )
        return with_columns(
            rows,
            correct=pc.coalesce(pc.if_else(is_right, "true", "false"), column(rows, "correct")),
            problem=pc.coalesce(column(rows, "problem"), only(pa.scalar(NO_KEY), lacks_key)),
        )

    def tagged(self, parsed: pa.Table) -> pa.Table:
        """The typed rows, with the catalog's tags in the place of the log's."""
        if not len(self.tags):
            return parsed
        listed = _found(self.tags, column(parsed, "course_id"), column(parsed, "item_id"))
        return with_columns(parsed, skills=pc.coalesce(listed, column(parsed, "skills")))


def comes_with_logs(sample: FileSample) -> bool:
    """Whether a file among the logs is a published catalog.

    A log that has been joined to its catalog has these columns too, and is still a log.
    """
    header = set(map(plain, sample.content[:HEADER_BYTES].decode("utf-8-sig", "replace").partition("\n")[0].split(",")))
    return not header & LOG_NAMES and any(published.fits(header) for published in PUBLISHED)


def read(sample: FileSample, settings: Input) -> pd.DataFrame:
    name = sample.file.name
    if not sample.is_whole or sample.table is not None:
        raise InputError(
            f"{name}: a catalog is CSV or a workbook, of under {MOST_BYTES // 10**6} MB unpacked. Check input.catalog."
        )
    try:
        table = read_sheet(sample.text, [*NAMES["item_id"], *(published.item for published in PUBLISHED)])
    except ValueError as error:
        raise InputError(f"{name} cannot be read as a catalog: {error}. Save it as CSV.") from error
    for published in PUBLISHED:
        if published.fits(table.columns):
            skills = table[published.tags].replace("-1", "").str.replace(published.separator, "|")
            item_ids = published.prefix + table[published.item]
            table = pd.DataFrame({"itemid": item_ids, "skills": skills, "answerkey": table.get("correctanswer", "")})
    columns = {
        ours: table[found[0]]
        for ours, names in NAMES.items()
        if (found := [one for one in map(plain, names) if one in table])
    }
    if "item_id" not in columns:
        raise InputError(f"{name}: a catalog needs an item_id column.")
    if set(columns) <= set(KEY):
        raise InputError(
            f"{name} gives nothing as a catalog: it has {', '.join(table)}, and none of skills, title, text and "
            "correct_answer. Rename the column that you mean."
        )
    if settings.tag_separator and "skills" in columns:
        columns["skills"] = columns["skills"].apply(meanings.split_tags, separator=settings.tag_separator)
    return pd.DataFrame({"course_id": ""} | columns)


def doubts(listed: Mapping[str, pd.DataFrame], settings: Input, *, needs_keys: bool) -> list[str]:
    """Warnings of tonight's catalogs. Two keys for one question stop a run that has chosen answers to mark."""
    found = []
    for name, rows in listed.items():
        tags = [] if settings.tag_separator else list(map(_with_bars, rows.get("skills", [])))
        found += [f"{name}: {remark}" for remark in meanings.joined_tags(tags)]
    keyed = [rows.assign(file=name) for name, rows in listed.items() if "answer_key" in rows]
    if keyed and len(rivals := _rival_keys(pd.concat(keyed))):
        first = rivals[rivals.item_id == rivals.item_id.iloc[0]]
        keys = " and ".join(f"'{key}' in {file}" for key, file in zip(first.answer_key, first.file, strict=True))
        doubt = (
            f"The catalog has several keys for {quoted(rivals.item_id.unique())}, such as {keys}. Keep one for each."
        )
        if needs_keys:
            raise InputError(doubt)
        found.append(f"{doubt} Until then they have none.")
    return found


def changed_keys(known: pd.DataFrame | None, items: pd.DataFrame) -> list[str]:
    if known is None or known.answer_key.isna().all():
        return []
    both = pd.concat([_in_effect(items[KEY], one, ["answer_key"]) for one in (known, items)])
    changed = _rival_keys(both).item_id.unique()
    warning = (
        f"The catalog has a new key for {quoted(changed)}. "
        "Answers that were marked by the old one keep their marks, until you backfill their days."
    )
    return [warning] if len(changed) else []


def _rival_keys(rows: pd.DataFrame) -> pd.DataFrame:
    rows = rows[rows.answer_key.notna() & (rows.answer_key != "") & (rows.item_id != "")]
    distinct = rows.assign(meaning=rows.answer_key.map(values.as_answer)).drop_duplicates([*KEY, "meaning"])
    return distinct[distinct.duplicated(KEY, keep=False)]


def updated(known: pd.DataFrame | None, listed: Sequence[pd.DataFrame], wholes: Collection[str]) -> pd.DataFrame:
    """The catalog with tonight's entries, and with the items that turned out to have parts.

    An empty `course_id` is any course.
    """
    rows = pd.concat([pd.DataFrame(columns=list(NAMES)), *listed]).astype(object)
    rows = rows[rows.item_id != ""].reset_index(drop=True)
    is_contested = pd.MultiIndex.from_frame(rows[KEY]).isin(pd.MultiIndex.from_frame(_rival_keys(rows)[KEY]))
    rows.loc[is_contested, "answer_key"] = ""
    joining = {"skills": _tags} | dict.fromkeys(["title", "text", "answer_key"], "max")
    merged = rows[KEY].drop_duplicates()
    for name, how in joining.items():
        merged = merged.merge(
            rows.dropna(subset=name).groupby(KEY, as_index=False).agg({name: how}), how="left", on=KEY
        )
    if known is not None:
        wholes = {*wholes, *known.item_id[known.is_whole.eq(True)]}
        # An empty cell clears a value, and a catalog says nothing of the columns that it lacks.
        merged = pd.concat([known.drop(columns="is_whole"), merged.astype(object)]).groupby(KEY, as_index=False).last()
    merged = merged.astype(object).replace({name: {"": None} for name in joining})
    merged = merged.merge(pd.DataFrame({"course_id": "", "item_id": sorted(wholes)}, dtype=object), how="outer", on=KEY)
    merged = merged.astype(object).where(merged.notna(), None)
    return merged.assign(is_whole=merged.item_id.isin(wholes))


def with_wording(items: pd.DataFrame, catalog: pd.DataFrame) -> pd.DataFrame:
    return _in_effect(items, catalog, ["title", "text"])


def _in_effect(items: pd.DataFrame, catalog: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """The items, with these columns from each one's own entry, or else from the entry for any course."""
    own = items[KEY].merge(catalog, how="left", on=KEY)
    general = items[KEY].assign(course_id="").merge(catalog, how="left", on=KEY)
    return items.assign(**{name: own[name].where(own[name].notna(), general[name]).to_numpy() for name in names})


def _found(listing: pa.Table, courses: pa.Array, items: pa.Array) -> pa.Array:
    """Each item's value in the listing. An entry for its course comes before one for any course."""
    places = (
        pc.index_in(pc.binary_join_element_wise(course, items, "\x1f"), listing["item"]) for course in (courses, "")
    )
    return column(listing, "value").take(pc.coalesce(*places))


def _tags(cells: Collection[str]) -> str:
    return tidy_tags("|".join(map(_with_bars, cells))) or ""


def _with_bars(cell: str) -> str:
    """A cell's tags joined by bars, where it lists them as Python does: [3, 7] or ['a', 'b']."""
    return meanings.split_tags(cell, "|") if cell.startswith("[") else cell
