import numpy as np
import pyarrow as pa

from pipeline.cleaning import regrades


def test_a_regrade_stands_only_if_it_is_later_than_the_answers_own_grade():
    def graded(*times):
        return pa.table(
            {"graded_at": pa.array(times, pa.timestamp("us", "UTC")), "score": [1.0] * 3, "correct": [1] * 3}
        )

    assert regrades.latest(graded(10, 10, 10), graded(9, 10, 11), np.arange(3)).tolist() == [-1, -1, 2]
