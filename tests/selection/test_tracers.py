"""Tracers of a toy sky, in which every star that the survey missed is known."""

from dataclasses import dataclass

import numpy as np
import pytest

from galaccel.coordinates.phase_space import Frame, Stars
from galaccel.coordinates.sky import to_sky
from galaccel.coordinates.volume import (
    SIGHTLINE_COUNT,
    RaggedVolume,
    Volume,
    compute_sightline_directions,
    convert_offset_to_cylindrical,
    locate_sightlines,
)
from galaccel.errors import UserError
from galaccel.io.catalogue import read_catalogue
from galaccel.io.settings import SampleSettings
from galaccel.pipeline import split_stars
from galaccel.preparation import choose_tracers
from galaccel.selection.dust import estimate_dust_map
from galaccel.selection.photometry import Photometry
from galaccel.selection.selection_function import SelectionFunction
from galaccel.selection.tracers import choose_selection_strategy, split_catalogue
from galaccel.storage.prepared import load_tracers, store_candidates, store_tracers
from galaccel.training.settings import RunSettings

FRAME, RADIUS, RATIO = Frame(), 1.0, 1.9
SPHERE = Volume(FRAME.R_sun - RADIUS, FRAME.R_sun + RADIUS, -1.1, 1.1, max_distance=RADIUS)


def compute_extinction(offset):
    """Return the extinction of a layer that is twice its mean toward l = 90°, and zero toward 270°."""
    distance, height = np.linalg.norm(offset, axis=0), np.abs(offset[2]) + 1e-9
    return 0.8 * (1 + offset[1] / distance) * distance * 0.1 / height * (1 - np.exp(-height / 0.1))


@dataclass
class ToySky:
    columns: dict
    hot: np.ndarray

    @staticmethod
    def draw(n=300_000):
        rng = np.random.default_rng(0)
        offset = np.array([*rng.uniform(-RADIUS, RADIUS, (2, n)), rng.laplace(-FRAME.z0, 0.3, n)])
        offset = offset[:, np.linalg.norm(offset, axis=0) < RADIUS]
        n, A = offset.shape[1], compute_extinction(offset)
        giant, dwarf = rng.random(n) < 0.25, rng.uniform(1, 6, n)
        absolute = np.where(giant, rng.normal(0.4, 0.5, n), dwarf)
        colour = np.where(giant, 1.2, 0.2 * dwarf - 0.1) + rng.normal(0, 0.05, n)
        columns = dict(zip(("R", "phi", "z"), convert_offset_to_cylindrical(offset, FRAME), strict=True))
        columns |= {name: rng.normal(mean, 25, n) for name, mean in (("v_R", 0), ("v_phi", 220), ("v_z", 0))}
        columns["phot_g_mean_mag"] = absolute + 5 * np.log10(np.linalg.norm(offset, axis=0)) + 10 + A
        return ToySky(columns | {"bp_rp": colour + A / RATIO, "ag_gspphot": A}, colour < 0.4)

    def __getitem__(self, name):
        return self.columns[name]

    @property
    def absolute(self):
        return (
            self["phot_g_mean_mag"]
            - 5 * np.log10(FRAME.compute_distance(self["R"], self["phi"], self["z"]))
            - 10
        )

    def to_catalogue(self, is_observed, columns=None, **overrides):
        table = {name: x[is_observed] for name, x in (self.columns | overrides).items() if x is not None}
        return read_catalogue(table, columns=columns)

    def split(self, is_observed, settings=None, **overrides):
        catalogue, settings = self.to_catalogue(is_observed, **overrides), settings or SampleSettings()
        return split_catalogue(catalogue, settings, choose_selection_strategy(catalogue, settings), SPHERE)


@pytest.fixture(scope="module")
def sky():
    return ToySky.draw()


def is_outside_gap(sky):
    """Select the union of a bright catalogue, whose red stars end first, and one that starts at G = 11."""
    G = sky["phot_g_mean_mag"]
    return (G < 14) & ((G > 11) | (G + 0.5 * sky["bp_rp"] < 11))


SURVEYS = {
    "a sharp limit": (lambda sky: sky["phot_g_mean_mag"] < 11.5, 20_000),
    "a soft and deeper one": (
        lambda sky: sky["phot_g_mean_mag"] + np.random.default_rng(1).logistic(0, 0.15, len(sky.hot)) < 14,
        80_000,
    ),
    "a brighter limit for hot stars": (lambda sky: sky["phot_g_mean_mag"] < 14 - 3 * sky.hot, 50_000),
    "a cut in absolute magnitude": (lambda sky: (sky["phot_g_mean_mag"] < 14) & (sky.absolute < 3.1), 45_000),
    "a gap": (is_outside_gap, 80_000),
    "a bright limit": (lambda sky: np.abs(sky["phot_g_mean_mag"] - 12) < 2, 70_000),
}


def get_member_mask(sky, candidate):
    """Return the mask of all stars of a tracer, observed or not."""
    inside = candidate.sample.volume.contains(sky["R"], sky["phi"], sky["z"], FRAME)
    return inside & candidate.luminosity.contains(sky.absolute - RATIO * sky["bp_rp"])


@pytest.mark.parametrize("survey", SURVEYS)
def test_weights_restore_missing_stars_with_little_loss(sky, survey):
    """At each height, the weighted counts are those of all the stars times the tracer's completeness."""
    limit, min_star_count = SURVEYS[survey]
    heights = [0, 0.15, 0.35, 1]
    used_count = 0
    for candidate in sky.split(limit(sky), ag_gspphot=None).candidates:
        sample, rows = candidate.sample, get_member_mask(sky, candidate)
        R, z, stars = sky["R"][rows], sky["z"][rows], sample.stars.take(sample.inside)
        expected = np.histogram(
            np.abs(z), heights, weights=sample.completeness_map.interpolate_ring_mean(R, z)
        )[0]
        estimated = np.histogram(
            np.abs(stars.z), heights, weights=sample.compute_weights(stars, sample.inside)
        )[0]
        assert estimated.sum() == pytest.approx(expected.sum(), rel=0.1), candidate.name
        expected *= estimated.sum() / expected.sum()  # a constant factor moves no acceleration
        tolerance = 0.05 if "hot" in survey else 0.01  # a sharp step in colour is blurred by the bins
        assert (np.abs(estimated - expected) <= tolerance * expected + 1.5 * np.sqrt(expected)).all(), (
            candidate.name
        )
        used_count += sample.counts["stars"]
    assert used_count > min_star_count


def test_colour_cut_hemisphere_gives_complete_tracers(sky, monkeypatch):
    """Dust reddens stars into the range on one side, and out of it on the other. There is no faint limit."""
    unlimited = SelectionFunction(0, 0, np.ones((1, 1)), np.ones((1, 1)), RATIO)  # a fit takes seconds
    monkeypatch.setattr("galaccel.selection.tracers.infer_selection_function", lambda *_: unlimited)
    monkeypatch.setattr("galaccel.selection.luminosity.MAX_SCORED_STAR_COUNT", 8000)
    on_sky = to_sky(
        Stars(*(sky[name] for name in ("R", "phi", "z", "v_R", "v_phi", "v_z"))), FRAME
    ).get_columns()
    table = on_sky | {name: sky[name] for name in ("phot_g_mean_mag", "bp_rp", "ag_gspphot")}
    is_observed = (table["dec"] > -20) & (sky["bp_rp"] > 0.5) & (sky["bp_rp"] < 1.5)
    catalogue, settings = (
        read_catalogue({name: x[is_observed][::3] for name, x in table.items()}),
        SampleSettings(),
    )
    candidates = list(
        split_catalogue(catalogue, settings, choose_selection_strategy(catalogue, settings)).candidates
    )
    for candidate in candidates:
        assert is_observed[get_member_mask(sky, candidate)].mean() > 0.97, candidate.name
    assert sum(candidate.sample.counts["stars"] for candidate in candidates) > 0.3 * len(catalogue)


def test_selection_function_locates_gap_and_limit(sky):
    function = sky.split(is_outside_gap(sky)).selection_function
    giants = function.table[np.abs(function.colours - 1.3).argmin()]
    estimated = np.interp([9.5, 10.75, 11.5], function.magnitudes, giants)
    assert estimated == pytest.approx([1, 0, 1], abs=0.1)
    dwarfs = function.table[np.abs(function.colours - 0.9).argmin()]
    assert np.interp([13.5, 14.25], function.magnitudes, dwarfs) == pytest.approx([1, 0], abs=0.1)


def test_non_axisymmetric_tracers_are_complete(sky):
    is_observed = sky["phot_g_mean_mag"] < 11.5
    catalogue, settings = sky.to_catalogue(is_observed), SampleSettings()
    split = split_catalogue(
        catalogue, settings, choose_selection_strategy(catalogue, settings, False), SPHERE
    )
    for candidate in split.candidates:
        assert candidate.sample.completeness_map is None
        assert is_observed[get_member_mask(sky, candidate)].mean() > 0.99, candidate.name


@pytest.mark.parametrize(
    ("column", "source"), [(1, "the column ag_gspphot"), (None, "the colours"), (3.5, "ag_gspphot disagrees")]
)
def test_dust_map_matches_truth(sky, column, source):
    dust = sky.split(sky["phot_g_mean_mag"] < 13, ag_gspphot=column and column * sky["ag_gspphot"]).dust
    sightlines = np.arange(SIGHTLINE_COUNT)
    estimated = dust.interpolate(sightlines, np.full(SIGHTLINE_COUNT, 0.7))
    true = compute_extinction(0.7 * compute_sightline_directions(sightlines))
    assert source in dust.source
    assert np.sqrt(np.mean((estimated - true) ** 2)) < 0.1 < true.std()


def test_dust_map_matches_truth_with_central_hole():
    """The giants lie beyond 1 kpc, but for the few that dust dims past the limit."""
    rng = np.random.default_rng(0)
    sightline, distance = rng.integers(SIGHTLINE_COUNT, size=150_000), 2.5 * np.cbrt(rng.random(150_000))
    A = compute_extinction(distance * compute_sightline_directions(sightline))
    absolute = rng.normal(0.4, 0.2, len(distance))
    columns = dict(
        zip(
            ("R", "phi", "z"),
            convert_offset_to_cylindrical(distance * compute_sightline_directions(sightline), FRAME),
            strict=True,
        )
    )
    columns |= dict.fromkeys(("v_R", "v_phi", "v_z"), rng.normal(0, 25, len(A)))
    columns |= {"phot_g_mean_mag": absolute + 5 * np.log10(distance) + 10 + A, "bp_rp": 1.2 + A / RATIO}
    catalogue = ToySky(columns | {"v_phi": columns["v_R"] + 220}, None).to_catalogue(
        columns["phot_g_mean_mag"] > 11
    )
    dust = estimate_dust_map(Photometry.from_catalogue(catalogue, slice(None), RATIO), 2.5, None)
    sightlines = np.arange(SIGHTLINE_COUNT)
    for radius in (0.4, 2.0):
        estimated = dust.interpolate(sightlines, np.full(SIGHTLINE_COUNT, radius))
        true = compute_extinction(radius * compute_sightline_directions(sightlines))
        assert np.sqrt(np.mean((estimated - true) ** 2)) < 0.12
        assert np.corrcoef(estimated, true)[0, 1] > 0.9


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ({"bp_rp": None}, "has no colour. Name its column with data.columns.colour"),
        ({"bp_rp": np.full(300_000, 0.65)}, "cannot be the stars' colour"),
        ({"bp_rp": np.where(np.arange(300_000) % 4, np.nan, 1.0)}, "only 25% of them have a value"),
        ({"bp_rp": np.random.default_rng(2).uniform(0, 2, 300_000)}, "does not change with their luminosity"),
        ({"phot_g_mean_mag": np.full(300_000, 1.0)}, "cannot be the stars' magnitude"),
    ],
)
def test_invalid_photometry_raises_error(sky, overrides, cause):
    overrides = {name: None if x is None else x[: len(sky.hot)] for name, x in overrides.items()}
    with pytest.raises(UserError, match=cause + ".*data.tracers=none"):
        sky.split(slice(30_000), SampleSettings(tracers="auto"), **overrides)


@pytest.mark.parametrize(
    ("settings", "axisymmetric", "tracers", "selection"),
    [
        ({}, True, "auto", "complete"),
        ({}, False, "auto", "complete"),
        ({"selection": "unknown"}, True, "none", "unknown"),
        ({"absolute_magnitude": [-9, 3]}, True, "none", "infer"),
        ({"tracers": "none"}, False, "none", "complete"),
        ({"tracers": "age"}, True, "labels", "infer"),
    ],
)
def test_default_strategy_follows_user_settings(sky, settings, axisymmetric, tracers, selection):
    strategy = choose_selection_strategy(
        sky.to_catalogue(slice(5000)),
        SampleSettings.from_plain(settings),
        axisymmetric,
        may_be_incomplete=True,
    )
    assert (strategy.tracers, strategy.selection) == (tracers, selection)


def test_non_axisymmetric_model_uses_photometric_tracers(sky):
    config = {"data": {"kind": "catalogue", "path": None}, "model": {"axisymmetric": False}}
    table = {name: column[:30_000] for name, column in sky.columns.items()}
    assert split_stars(RunSettings.from_plain(config), table).tracers == "auto"


def test_missing_colour_warns(sky):
    (candidate,) = sky.split(slice(20_000), bp_rp=None).candidates
    assert [warning.code for warning in candidate.sample.warnings] == ["no_colour"]


def test_half_sky_without_sky_coordinates_has_no_tracer(sky):
    with pytest.raises(UserError, match=r"No tracer is complete.*data\.tracers=none"):
        choose_tracers(sky.split((sky["phi"] > 0) & (np.arange(len(sky.hot)) % 6 == 0)), True)


def test_small_or_patchy_labelled_populations_are_excluded(sky, tmp_path):
    index = np.arange(len(sky.hot))
    label = np.select([index < 300, index < 15_000, index < 30_000], ["rare", "all stars", "old"], "young")
    is_observed = (index < 40_000) & ~((label == "all stars") & (sky["phi"] > 0) & (index % 2 == 0))
    settings = SampleSettings.from_plain({"tracers": "kind", "selection": "complete"})
    split = store_candidates(
        sky.split(is_observed, settings, columns={"label": "kind"}, kind=label), tmp_path
    )
    chosen, statistics = choose_tracers(split, axisymmetric=True)
    counts = store_tracers(chosen, statistics, tmp_path).counts
    assert {tracer.record.name for tracer in statistics.tracers} == {"old", "young"}
    notes = {record.name: record.skip_reason for record in statistics.excluded_tracers}
    assert "Too few stars" in notes["rare"] and "depart from a smooth disc" in notes["all stars"]
    assert (
        counts["stars"] == sum(tracer.sample.counts["stars"] for tracer in load_tracers(tmp_path)) == 25_000
    )
    assert counts["stars"] + sum(counts["cuts"].values()) == counts["rows"]


def test_ragged_volume_follows_sightline_distances():
    max_distances = np.where(compute_sightline_directions(np.arange(SIGHTLINE_COUNT))[1] > 0, 0.4, 0.8)
    volume = Volume.from_dict(vars(RaggedVolume.from_distances(SPHERE, max_distances, FRAME)))
    offsets = np.array([[0, 0, 0], [0.35, 0.45, -0.75], [0.0, 0.0, 0.0]])
    assert volume.contains(*convert_offset_to_cylindrical(offsets, FRAME), FRAME).tolist() == [
        True,
        False,
        True,
    ]
    covered = volume.compute_azimuth_range(np.array([FRAME.R_sun]), np.array([FRAME.z0]), FRAME)
    assert covered * FRAME.R_sun == pytest.approx(1.2, rel=0.03)
    sightlines = np.arange(SIGHTLINE_COUNT)
    assert (
        locate_sightlines(
            *convert_offset_to_cylindrical(compute_sightline_directions(sightlines), FRAME), FRAME
        )[0]
        == sightlines
    ).all()


def test_tracer_edges_fix_the_limits_and_reproduce_the_chosen_ranges():
    sky = ToySky.draw(100_000)

    def get_ranges(**keys):
        split = sky.split(sky["phot_g_mean_mag"] < 14, SampleSettings.from_plain(keys))
        return sorted((candidate.luminosity for candidate in split.candidates), key=lambda item: item.faint)

    chosen = get_ranges()
    edges = sorted({limit for item in chosen for limit in (item.bright, item.faint) if np.isfinite(limit)})
    assert set(chosen) <= set(get_ranges(tracer_edges=edges))
    names = [str(item) for item in get_ranges(tracer_edges=[-0.55, 2, 19, 20])]
    assert names == ["W < -0.55", "-0.55 < W < 2.0", "2.0 < W < 19.0", "19.0 < W < 20.0"]
    with pytest.raises(UserError, match="ascending magnitudes"):
        get_ranges(tracer_edges=[2, 1])
    with pytest.raises(UserError, match=r"needs data\.tracers=auto"):
        get_ranges(tracer_edges=[1], tracers="none")
