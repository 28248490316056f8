"""Flags on resources, and prerequisites between concepts. docs/content.md has the rules."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pipeline.config import Flags
from pipeline.models.fitted import Fitted
from pipeline.models.fitting.standard_errors import LARGEST_IDENTIFIED_SE
from pipeline.models.vocabulary import concept_name

COLUMNS = ["course_id", "item_id", "flag", "concept", "prerequisite", "evidence", "value", "reason"]
# A question mainly measures each concept that has at least this share of its largest loading.
MAIN_LOADING_SHARE = 0.5
# SPARFA's carry-over matrix D has no standard errors. So an entry must pass the first of these, and also stand out
# from noise of the second / √uses.
LEAST_CARRY_OVER, CARRY_OVER_NOISE = 0.1, 1.5


def main_concepts(fitted: Fitted) -> pd.DataFrame:
    """A row for each of the vocabulary's questions and each concept that it mainly measures."""
    described = fitted.model.describe_questions(fitted.parameters)
    rows = described[["concepts", "loadings"]].explode(["concepts", "loadings"]).dropna().astype({"loadings": float})
    is_main = rows.loadings >= MAIN_LOADING_SHARE * rows.loadings.groupby(level=0).transform("max")
    return pd.DataFrame({"question": rows.index[is_main], "concept": rows.concepts[is_main].to_numpy()})


def concept_effects(fitted: Fitted) -> pd.DataFrame:
    """A row for each resource and each concept that it may affect."""
    lists = {"concepts": "concept", "effects": "effect", "effect_ses": "effect_se"}
    rows = _resources(fitted).explode(list(lists)).dropna(subset="concepts").rename(columns=lists)
    rows = rows.astype({"effect": float, "effect_se": float}).rename_axis("resource").reset_index()
    return rows.assign(identified=rows.identified.astype(bool) & (rows.effect_se < LARGEST_IDENTIFIED_SE))


def content_flags(fitted: Fitted, of_questions: list[pd.DataFrame], settings: Flags) -> pd.DataFrame:
    """The `content_flags` table: the rows `of_questions`, the resources' flags, and the prerequisites."""
    parts = [*of_questions, *_resource_flags(fitted, settings)]
    parts.append(_prerequisites(fitted, settings))
    rows = pd.concat([pd.DataFrame(columns=COLUMNS[:1]), *(part for part in parts if len(part))], ignore_index=True)
    rows = rows.reindex(columns=[*COLUMNS, "changed_at"]).astype({"concept": object, "prerequisite": object})
    return rows.assign(
        **{name: rows[name].where(rows[name].notna(), "") for name in ("concept", "prerequisite")},
        model_id=fitted.fit_id,
        changed_at=pd.to_datetime(rows.changed_at, utc=True),
    )


def _resources(fitted: Fitted) -> pd.DataFrame:
    listed = fitted.model.vocabulary.resources.frame[["course_id", "item_id", "uses"]]
    return listed.rename(columns={"uses": "evidence"}).join(fitted.model.describe_resources(fitted.parameters))


def _resource_flags(fitted: Fitted, settings: Flags) -> list[pd.DataFrame]:
    rows = concept_effects(fitted).rename(columns={"effect": "value"})
    rows = rows[rows.evidence >= settings.min_evidence]
    # Each of a resource's concepts is another chance to be wrong.
    margin = ndtri(1 - (1 - settings.confidence) / rows.groupby("resource").value.transform("size")) * rows.effect_se
    harms = rows.identified & (rows.value + margin < 0) & (rows.value < -settings.negligible_effect / 2)
    is_slight = rows.identified & (
        rows.value.abs() + ndtri(settings.confidence) * rows.effect_se < settings.negligible_effect
    )
    is_idle = (is_slight & ~harms).groupby(rows.resource).transform("all").astype(bool)
    # Where no single use of anything shows, the scale is too coarse to call one resource idle.
    is_idle &= rows.course_id.isin(rows.course_id[rows.identified & (rows.value.abs() > settings.negligible_effect)])
    harmful, idle = rows[harms], rows[is_idle].sort_values("value").drop_duplicates("resource", keep="last")
    return [
        harmful.assign(
            flag="harmful", reason=[f"Learners do worse on {concept_name(name)} after it." for name in harmful.concept]
        ),
        idle.assign(flag="no effect", concept="", reason="Learners do neither better nor worse after it."),
    ]


def _prerequisites(fitted: Fitted, settings: Flags) -> pd.DataFrame:
    found = []
    for row in _resources(fitted).dropna(subset="carry_over").itertuples():
        if row.identified and row.evidence >= settings.min_evidence:
            D = np.reshape(row.carry_over, (len(row.concepts), -1))
            least = max(LEAST_CARRY_OVER, ndtri(settings.confidence) * CARRY_OVER_NOISE / np.sqrt(row.evidence))
            for later, earlier in zip(*np.nonzero(np.tril(D, -1) >= least), strict=True):
                concept, needed = row.concepts[later], row.concepts[earlier]
                reason = (
                    f"The better learners know {concept_name(needed)}, the more it does for {concept_name(concept)}."
                )
                found.append(
                    [
                        row.course_id,
                        row.item_id,
                        "prerequisite",
                        concept,
                        needed,
                        row.evidence,
                        D[later, earlier],
                        reason,
                    ]
                )
    return pd.DataFrame(found, columns=COLUMNS)
