"""The reference against closed forms."""

import pytest
import torch

from learn_lu.kernels.interpolation import reference
from learn_lu.kernels.stencil import HALO
from tests.kernels.cases import make

ONE = (1, 1, 1, 1)


def coordinates(space, halo=0):
    """The cells' positions, x first."""
    axes = [torch.arange(-halo, size + halo, dtype=torch.float64) for size in space]
    return torch.stack(torch.meshgrid(*axes, indexing="ij")[::-1])


def cubic(position):
    return torch.stack(
        [0.02 * x**3 - 0.1 * (p + 1) * x**2 + x - p for p, x in enumerate(position)]
    ).prod(0)


@pytest.mark.parametrize("space", [(9,), (6, 9), (4, 5, 6)])
def test_cubics_are_reproduced_and_points_stop_at_closed_edges(space):
    _, offsets, carriers, _ = make(space, reach=3, counts=(1, 1, 2, 3))
    fields = cubic(coordinates(space, HALO))[None, None]
    expected = 0
    for offset, carrier in zip(offsets[0], carriers[0], strict=True):
        landed = zip(coordinates(space) + offset, space[::-1], strict=True)
        expected = expected + carrier * cubic([x.clamp(-0.5, n - 0.5) for x, n in landed])
    actual = reference(fields, offsets, carriers, [False] * len(space), None)
    torch.testing.assert_close(actual[0, 0], expected, rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("shift", [(-1, -1), (3, -2), (-20, 15)])
def test_whole_shifts_roll_a_periodic_field(shift):
    inner = make((6, 9), counts=ONE)[2][0]
    fields = torch.nn.functional.pad(inner, [HALO] * 4, mode="circular")
    offsets = torch.tensor(shift).double().view(1, 1, 2, 1, 1).expand(1, 1, 2, 6, 9)
    actual = reference(fields, offsets, torch.ones_like(inner)[None], (True, True), None)
    assert torch.equal(actual[0], inner.roll((-shift[0], -shift[1]), (-1, -2)))


def test_land_is_never_read_and_constants_survive_the_coast():
    _, offsets, carriers, wet = make(reach=3, masked=True, counts=ONE)
    fields = torch.where(wet > 0, 2.0, 1e9).double()[None, None]
    actual = reference(fields, offsets, torch.ones_like(carriers), (False, False), wet)
    at_sea = actual[0, 0, 0][wet[HALO:-HALO, HALO:-HALO] > 0]
    torch.testing.assert_close(at_sea, torch.full_like(at_sea, 2.0), rtol=1e-12, atol=0)


def test_a_point_inland_keeps_its_own_value():
    fields, offsets, carriers, wet = make(masked=True, counts=ONE)
    actual = reference(fields, offsets, torch.ones_like(carriers), (False, False), 0 * wet)
    torch.testing.assert_close(actual[:, :, 0], fields[..., HALO:-HALO, HALO:-HALO])
