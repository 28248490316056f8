from collections import Counter

import pytest

from pipeline.cleaning.outcomes import RUNAWAY, Examples, Outcomes, require_few_rejects
from pipeline.config import Config
from pipeline.errors import InputError


def test_a_runaway_account_does_not_hide_the_share_of_others_rows_that_are_rejected():
    def check(broken):
        rejected = Counter({RUNAWAY: 900, "broken": broken})
        examples = Examples(dict.fromkeys(rejected, ("log.csv", "a row")))
        config = Config().changed({"clean.max_reject_share": 0.1})
        require_few_rejects(Outcomes(read=1000, kept=100 - broken, rejected=rejected), examples, config)

    check(10)
    with pytest.raises(InputError, match="max_reject_share"):
        check(11)
