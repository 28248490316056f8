import subprocess
import sys

import pandas as pd
import pytest

from pipeline import api
from pipeline.errors import InputError


def test_needs_no_spark():
    check = "import sys, pipeline.api; sys.exit('pyspark' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check], check=False).returncode == 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"correct": [1, 7]}, "Row 1 of the log has correct '7'"),
        ({"learner_id": ["a", None]}, "learner_id"),
        ({"timestamp": ["2025-01-01", "soon"]}, "timestamp 'soon'"),
        ({"correct": None}, "no graded answer"),
    ],
)
def test_a_bad_log_is_explained(change, message):
    with pytest.raises(InputError, match=message):
        api.fit(pd.DataFrame({"learner_id": "a", "item_id": ["q", "r"], "correct": 1} | change))
