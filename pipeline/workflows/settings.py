"""A change to a remembered setting, brought to the tables that are cut by it."""

from pipeline.config import Config
from pipeline.warehouse import settings
from pipeline.workflows import ingesting, learners
from pipeline.workflows.draft import Draft


def applied(draft: Draft, config: Config) -> Draft:
    """The learners whose sessions change are left for the next trace."""
    changed = set(settings.changes(draft.earlier_runs, config))
    if draft.count("events") and changed.intersection(settings.SESSIONS):
        draft = ingesting.settled(draft, config, is_recut=True)
    if draft.count("episodes") and changed.intersection(settings.CUTS):
        draft = learners.engage(draft, config, full=True)
    return draft
