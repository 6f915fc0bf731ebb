import numpy as np

from learn_lu.geometry.metric import unit_vectors
from learn_lu.reading.layout import Layout
from learn_lu.report.resampling import Resampling
from tests.api import oceans
from tests.geometry import curved


def test_each_pixel_shows_the_cell_at_its_longitude_and_latitude():
    points, areas = curved.stretched(24)
    image = Resampling(Layout.of(oceans.fields(points)).grid)
    lon, lat = np.radians(np.meshgrid(*image.centres))
    miss = np.linalg.norm(image(unit_vectors(*points)) - unit_vectors(lon, lat), axis=0)
    assert np.nanmax(miss) < 0.04
    pixel = 6.371e6**2 * np.cos(lat) * (lon[0, 1] - lon[0, 0]) * (lat[1, 0] - lat[0, 0])
    assert 1 < pixel[~image.outside].sum() / areas.sum() < 1.05
