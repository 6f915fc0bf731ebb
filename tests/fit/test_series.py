import numpy as np
import pytest
import torch

from learn_lu.fit.series import CHUNK_VALUES, Series


def test_a_series_of_small_summaries_still_reads_its_source_in_chunks():
    asked = []

    def read(rows):
        asked.append(len(rows))
        return torch.as_tensor(rows).float()[:, None].expand(-1, CHUNK_VALUES // 4)

    firsts = Series(read, np.arange(20) > 0).map(lambda _, x: x[:, :1]).map(lambda _, x: 2 * x)
    assert firsts.part(2, 20).mean() == pytest.approx(21)
    assert max(asked) == 4
