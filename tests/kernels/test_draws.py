import pytest
import torch

from learn_lu.kernels.draws import picked

ENTRIES = torch.arange(2**16, dtype=torch.float64)


def split_mix(key, count):
    """The generator in Python's own integers, which cannot overflow."""
    for _ in range(count):
        key = word = (key + 0x9E3779B97F4A7C15) % 2**64
        word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        word = (word ^ word >> 27) * 0x94D049BB133111EB % 2**64
        yield word ^ word >> 31


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("size", [0, 1, 8, 4099])
def test_the_entries_are_the_quarters_of_split_mix_s_words(backend, size, monkeypatch):
    assert next(split_mix(1234567, 1)) == 6457827717110365317
    monkeypatch.setenv("LEARN_LU_BACKEND", backend)
    keys = [0, 1234567, -1, -(2**63), 2**63 - 1]
    words = (split_mix(key, size // 4 + 1) for key in keys)
    exact = [[word >> 16 * k & 0xFFFF for word in row for k in range(4)][:size] for row in words]
    assert picked(ENTRIES, torch.tensor(keys), size).tolist() == exact
