import numpy as np
import pytest
from matplotlib.patches import Polygon

from galaccel.reporting import style
from galaccel.reporting.accelerations import compute_percent_error
from galaccel.utils.statistics import Interval

X, Y = np.array([0.0, 1.0, 2.0]), np.array([-1.0, -0.2, 0.0, 0.2, 1.0])
VALUES = X[:, None] + Y


def draw_test_map(values=VALUES, reliable=None):
    """Draw a map with colour limits of -1 and 3, and return its axes."""
    return style.plot_maps([[style.MapPanel(X, Y, values, "", limits=(-1, 3), reliable=reliable)]]).axes[0]


def get_colour(ax, x, y):
    """Return the RGBA of the map at (`x`, `y`), from 0 to 255."""
    pixels = ax.images[0].get_array()
    left, right, bottom, top = ax.images[0].get_extent()
    row = int((y - bottom) / (top - bottom) * pixels.shape[0])
    column = int((x - left) / (right - left) * pixels.shape[1])
    return pixels[row, column].astype(int)


def test_uneven_cells_are_drawn_at_their_coordinates():
    values = np.full_like(VALUES, np.nan)
    values[2, 3] = 1
    ax = draw_test_map(values)
    assert [get_colour(ax, 2, y)[3] for y in (0.08, 0.12, 0.58, 0.62)] == [0, 255, 255, 0]
    assert get_colour(ax, 1, 0.2)[3] == 0


def test_only_unreliable_cells_are_greyed():
    masked = draw_test_map(reliable=VALUES < 2.5)
    unmasked = draw_test_map()
    assert (get_colour(masked, 0, 0) == get_colour(unmasked, 0, 0)).all()
    assert np.ptp(get_colour(masked, 2, 1)[:3]) < np.ptp(get_colour(unmasked, 2, 1)[:3]) / 2
    assert not masked.texts


def test_map_with_no_reliable_cell_is_labelled_and_legible():
    masked = draw_test_map(reliable=VALUES > 10)
    assert [text.get_text() for text in masked.texts] == ["not reliable"]
    contrast = [
        np.abs(get_colour(ax, 2, 1) - get_colour(ax, 0, -1)).sum() for ax in (masked, draw_test_map())
    ]
    assert 0.5 < contrast[0] / contrast[1] < 0.8


@pytest.mark.parametrize(("scale", "pointed_end_count"), [(1, 0), (-1, 1), (2, 2)])
def test_colour_bar_labels_its_range_and_marks_exceeded_ends(scale, pointed_end_count):
    figure = draw_test_map(scale * VALUES).figure
    positions = {text.get_text(): text.get_position()[1] for text in figure.texts}
    assert positions == {"−1": 0, "0": 0.25, "1": 0.5, "2": 0.75, "3": 1}
    assert sum(isinstance(artist, Polygon) for artist in figure.artists) == pointed_end_count


def test_profile_is_greyed_only_where_it_is_unreliable():
    _, (ax,) = style.create_panels(1, 1)
    style.draw_profile(ax, Y, Interval(Y, Y - 1, Y + 1), reliable=np.array([False, True, True, False, False]))
    spans = [(patch.get_x(), patch.get_x() + patch.get_width()) for patch in ax.patches]
    np.testing.assert_allclose(spans, [(-1.4, -0.6), (0.1, 1.4)])


@pytest.mark.parametrize("values", [[np.nan], [0.0, 0.0], [-1.0, 5.0, np.inf]])
def test_colour_limits_are_a_finite_range_and_can_be_centred(values):
    low, high = style.compute_colour_limits(np.array(values), centred=False)
    assert -np.inf < low < high < np.inf
    low, high = style.compute_colour_limits(np.array(values), centred=True)
    assert -low == high > 0


def test_overestimate_is_a_positive_error_on_both_sides_of_the_plane():
    true = np.array([1000.0, 0.0, -1000.0])
    np.testing.assert_allclose(compute_percent_error(1.1 * true + [0, 5, 0], true), [10, np.nan, 10])
