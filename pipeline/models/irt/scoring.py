"""A model made of a bank's given parameters, to score learners with no fit."""

from pathlib import Path

import numpy as np
import pandas as pd

from pipeline.config import Config
from pipeline.errors import InputError
from pipeline.models.fitted import Fitted
from pipeline.models.irt.anchors import read_bank
from pipeline.models.irt.items import INTERCEPT, SLOPE
from pipeline.models.irt.model import IrtModel
from pipeline.models.vocabulary import Vocabulary

# Beyond these, the learners' mean and sd cannot be on the bank's scale: its usual item is this many of their
# sds away, or one of their sds is this many times more or less than a logit.
MOST_SDS_AWAY, MOST_RATIO = 4, 10


def from_bank(bank: Path | pd.DataFrame, counts: pd.DataFrame, config: Config) -> Fitted:
    """A model of the bank's parameters, for a log with these item counts. `irt.ability` must be set."""
    name = "The bank" if isinstance(bank, pd.DataFrame) else str(bank)
    model = IrtModel(config, Vocabulary().for_fitting(counts))
    given = read_bank(bank, name, config.input.encoding, model.vocabulary.questions).of(model.vocabulary.questions)
    if len(unknown := model.vocabulary.questions.column("item_id")[np.isnan(given[:, SLOPE])]):
        raise InputError(
            f"{name} lacks {len(unknown):,} of the log's questions, such as '{unknown[0]}'. "
            "Leave their answers out, or fit them with the bank as irt.anchors."
        )
    assert config.irt.ability
    mean, sd = config.irt.ability.mean, config.irt.ability.sd
    a, b = np.median(given[:, SLOPE]), np.median(-given[:, INTERCEPT] / given[:, SLOPE])
    if abs(b - mean) > MOST_SDS_AWAY * max(sd, 1 / a) or not 1 / MOST_RATIO <= a * sd <= MOST_RATIO:
        raise InputError(
            f"{name} has difficulties around {b:.4g} and discriminations around {a:.3g}, which do not suit "
            f"abilities of mean {mean:g} and sd {sd:g}. Give `mean` and `sd` on the bank's scale."
        )
    nobody = np.empty(0, np.int64)
    return Fitted(model, model.holding(given), nobody, nobody, history=[], converged=False)
