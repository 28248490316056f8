import numpy as np

from pipeline.analytics import practice
from pipeline.models.blocks import ANSWER, Block


def test_a_record_keeps_the_last_answer_to_each_question():
    def night(records, items, times, signs):
        block = Block.unanswered(np.array([0, len(items)]), np.zeros(1), ANSWER, np.array(items), np.nan)
        block = block._replace(time=np.array(times, float), sign=np.array(signs))
        return practice.updated(records, block, keys=np.array([70, 71]))

    records, _ = night([None], items=[0, 1, 0], times=[10, 20, 30], signs=[-1, 1, 1])
    records, answered_at = night(records, items=[1], times=[40], signs=[-1])
    assert practice.unpacked(records)[practice.FIELDS].to_numpy().tolist() == [[70, 30, 1], [71, 40, -1]]
    assert answered_at.tolist() == [40]
