import json
from dataclasses import asdict, replace

import numpy as np
import pytest
from astropy.table import Table

from galaccel import UserError, read_catalogue
from galaccel.coordinates.phase_space import Frame
from galaccel.coordinates.volume import Volume
from galaccel.io.settings import SampleSettings
from galaccel.selection.sample import select_sample
from galaccel.selection.tracers import choose_selection_strategy

FRAME = Frame()
WEDGE = Volume(7, 9, -1, 1, -0.125, 0.125)


def select_one_population(catalogue, settings):
    settings = replace(settings, tracers="none")
    return select_sample(catalogue, settings, choose_selection_strategy(catalogue, settings).selection)


@pytest.fixture(scope="module", params=[11, 12])
def stars(request, disc):
    return disc(100_000, seed=request.param)


def select_within(stars, volume=None, frame=FRAME, **limits):
    return stars.take((volume or Volume(0, 20, -9, 9, **limits)).contains(stars.R, stars.phi, stars.z, frame))


def select_from_table(table, **settings):
    return select_one_population(read_catalogue(table), SampleSettings.from_plain(settings))


def drop_phi(stars):
    return {name: column for name, column in vars(stars).items() if name != "phi"}


def test_box_is_detected_despite_outliers(stars):
    table = vars(stars.concatenate([select_within(stars, WEDGE), stars.take(slice(100))]))
    assert asdict(select_from_table(table).volume) == pytest.approx(asdict(WEDGE), abs=0.01)


def test_observed_box_shrinks_by_distance_errors(stars, observe):
    volume = select_from_table(observe(select_within(stars, WEDGE))).volume
    assert volume.is_box
    assert 7.05 < volume.R_min < 7.15 and 8.9 < volume.R_max < 8.97
    assert 0.1 < volume.phi_max < 0.12 and 0.8 < volume.z_max < 0.97


@pytest.mark.parametrize("columns", [vars, drop_phi])
def test_sphere_is_detected(columns, stars):
    sample = select_from_table(columns(select_within(stars, max_distance=1.5)))
    assert sample.volume.max_distance == pytest.approx(1.5, abs=0.005)
    assert sample.inside.mean() > 0.999


def test_off_centre_sphere_is_detected(stars):
    stars = select_within(stars, frame=Frame(8.0), max_distance=1.5)
    assert 1.33 < select_from_table(vars(stars)).volume.max_distance < 1.385
    with pytest.raises(UserError, match=r"data\.frame\.R0=8\.0"):
        select_from_table(drop_phi(stars))


def test_table_without_phi_rejects_distance_cuts(stars):
    table = drop_phi(select_within(stars, WEDGE))
    assert select_from_table(table).volume.is_box
    for settings in ({"max_distance": 0.8}, {"min_latitude": 20}, {"selection": "infer"}):
        with pytest.raises(UserError, match="no phi"):
            select_from_table(table, **settings)


@pytest.mark.parametrize("cut", ["true", "measured"])
@pytest.mark.parametrize("max_distance", [None, 1.5])
def test_redrawn_stars_fill_volume_to_its_edge(cut, max_distance, stars, observe):
    all_columns = observe(stars)
    distance = (
        FRAME.compute_distance(stars.R, stars.phi, stars.z) if cut == "true" else 1 / all_columns["parallax"]
    )
    sample = select_from_table(
        {name: c[distance < 1.5] for name, c in all_columns.items()}, max_distance=max_distance
    )
    radius = sample.volume.max_distance
    assert 1.33 < radius < 1.41

    def count_near_edge(sample):
        rows = np.tile(np.arange(len(sample.stars)), 5)
        drawn = sample.draw(rows, np.random.default_rng(0))
        return np.sum(np.abs(FRAME.compute_distance(drawn.R, drawn.phi, drawn.z) - radius + 0.04) < 0.04)

    unbounded = select_one_population(read_catalogue(all_columns), SampleSettings(max_distance=1.7))
    assert count_near_edge(sample) / count_near_edge(unbounded) == pytest.approx(1, abs=0.035)


@pytest.mark.parametrize("limits", [{"max_latitude": 10}, {"min_latitude": 20, "min_distance": 0.3}, {}])
def test_latitude_cuts_and_central_hole_are_detected(limits, stars, observe):
    sample = select_from_table(observe(select_within(stars, max_distance=1.5, **limits)))
    expected = {"min_latitude": 0, "max_latitude": 90, "min_distance": 0} | limits
    assert {name: getattr(sample.volume, name) for name in expected} == pytest.approx(expected, rel=0.08)
    assert "selection" not in [warning.code for warning in sample.warnings]


@pytest.mark.parametrize(
    "completeness", [lambda d: np.exp(-((d / 0.8) ** 2)), lambda d: 1 / (1 + np.exp((d - 1) / 0.15))]
)
def test_gradual_decline_is_not_an_edge(completeness, stars, observe):
    is_observed = np.random.default_rng(0).random(len(stars)) < completeness(
        FRAME.compute_distance(stars.R, stars.phi, stars.z)
    )
    table = observe(stars.take(is_observed))
    sample = select_from_table(table)
    assert sample.counts["stars"] / is_observed.sum() == pytest.approx(0.95, abs=0.01)
    assert "no edge" in sample.notes[0]
    assert select_from_table(table, max_distance=1.0).volume.max_distance == 1.0


@pytest.mark.parametrize(("south", "north"), [(-55, 90), (-90, 0)])
def test_partial_sky_volume_is_filled_with_little_loss(south, north, stars, observe):
    table = observe(select_within(stars, max_distance=1.5))
    is_observed = (table["dec"] > south) & (table["dec"] < north)
    all_sky = read_catalogue(table)
    sample = select_from_table({name: column[is_observed] for name, column in table.items()})
    inside = sample.volume.contains(all_sky.R, all_sky.phi, all_sky.z, FRAME)
    is_near = FRAME.compute_distance(all_sky.R, all_sky.phi, all_sky.z) < sample.volume.max_distance
    assert is_observed[inside].mean() > 0.999
    assert inside[is_observed & is_near].mean() > 0.8
    assert "selection" not in [warning.code for warning in sample.warnings]


def test_all_sky_volume_is_not_cropped_and_cone_warns(stars, observe):
    table = observe(select_within(stars, max_distance=1.5))
    assert type(select_from_table(table).volume) is Volume
    sample = select_from_table({name: column[table["dec"] > 40] for name, column in table.items()})
    assert "selection" in [warning.code for warning in sample.warnings]


def test_stated_volume_is_used_unless_table_was_cut(stars):
    stated = json.dumps({"frame": asdict(FRAME), "volume": asdict(WEDGE)})
    table = Table(vars(select_within(stars, WEDGE)), meta={"galaccel": stated})
    assert select_from_table(table).volume == WEDGE
    assert select_from_table(table[table["R"] < 8.5]).volume.R_max == pytest.approx(8.5, abs=0.005)
