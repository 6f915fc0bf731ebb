import math

import pytest

from learn_lu.assimilation.cycling import climb


@pytest.mark.parametrize("best", [(0, 0), (3, -2), (-5, 4)])
def test_the_search_finds_the_bottom_of_a_tilted_valley(best):
    def loss(i, j):
        i, j = i - best[0], j - best[1]
        return i * i + j * j + i * j / 2

    assert climb(loss) == best


@pytest.mark.parametrize("best", [-4, -1])
def test_the_search_descends_a_valley_that_no_step_along_an_axis_can(best):
    assert climb(lambda i, j: 20 * (i - j) ** 2 + abs(i + j - 2 * best)) == (best, best)


def test_the_search_backs_away_from_filters_that_blow_up():
    assert climb(lambda i, j: math.inf if i > -3 else (j - 1) ** 2 - i) == (-3, 1)
