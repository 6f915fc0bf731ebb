import math

import torch

from learn_lu.geometry.axis import Axis
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.tensors import Schema
from learn_lu.transport.tensor import TensorFit


def test_cells_that_were_not_observed_do_not_pull_the_map():
    grid = Grid([Axis(24, 2 * math.pi / 24)] * 2)
    x, y = grid.coordinates

    def waves(shift):
        return (torch.sin(x + shift + y) + torch.cos(2 * (x + shift) - y))[None, None]

    forecast, truth = waves(0).repeat(2, 1, 1, 1), torch.cat([waves(0.1), waves(0.2)])
    observed = (torch.rand(truth.shape, generator=torch.Generator().manual_seed(0)) > 0.4).double()
    # What fills the gaps speaks for no motion at all.
    truth = torch.where(observed > 0, truth, forecast)
    estimate = TensorFit()(forecast, truth, Schema.parse({"q": "scalar"}, 2), grid, observed)
    found = estimate.displacement[:, 0].mean((1, 2))
    torch.testing.assert_close(found, found.new_tensor([0.1, 0.2]), rtol=0.05, atol=0)
    assert (estimate.explained > 0.97).all()
