"""The test of the star counts (selection/validation.py), on the analytic disc of this directory."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from galaccel.density.plan import build_density_plan
from galaccel.io.catalogue import read_catalogue
from galaccel.io.settings import CatalogueSettings, SelectionMode
from galaccel.selection.sample import select_sample
from galaccel.selection.validation import SelectionCheck, check_selection
from galaccel.storage import codec

SHARED = Path(__file__).parents[3] / "shared"


def run_check(sample, axisymmetric=True):
    return check_selection(sample, build_density_plan(sample, axisymmetric))


@pytest.mark.parametrize(
    ("selection", "law"),
    [("complete", "none"), ("infer", "magnitude"), ("column", "dust"), ("column", "logistic")],
)
def test_correct_assumption_passes(disc, sphere, completeness_laws, selection, law):
    check = run_check(disc.draw_sample(40_000, 0, sphere, selection, completeness_laws[law]))
    assert check.tested
    assert not check.contradicted
    assert check.excess_residual == 0


@pytest.mark.parametrize("law", ["exponential", "gaussian"])
def test_distance_trend_in_complete_mode_is_detected_and_measured(disc, sphere, completeness_laws, law):
    sample = disc.draw_sample(20_000, 1, sphere, "complete", completeness_laws[law])
    plan = build_density_plan(sample)
    check = check_selection(sample, plan)
    assert check.unbounded
    assert "data.selection=infer" in check.hint

    curve = check.completeness
    truth = completeness_laws[law](8.0, 0.0, curve.distance + sample.frame.z0)
    assert np.std(np.log(curve.value / truth)[15:]) < 0.05
    assert np.all((curve.lo <= curve.value) & (curve.value <= curve.hi))


def test_dust_patch_is_detected_and_located(disc, sphere, completeness_laws):
    check = run_check(disc.draw_sample(60_000, 2, sphere, "infer", completeness_laws["dust"]))
    assert check.contradicted
    assert "fewer stars" in check.message
    assert np.mean(check.sky.residual[5:7, 3:5]) < -0.12  # 45° < l < 75°, in the plane

    restored = codec.decode(SelectionCheck, json.loads(json.dumps(codec.encode(check), allow_nan=False)))
    assert codec.encode(restored) == codec.encode(check)
    np.testing.assert_array_equal(restored.sky.residual, check.sky.residual)


def test_non_axisymmetric_check_separates_bar_from_distance_trend(disc, sphere, completeness_laws):
    barred = replace(disc, extra=lambda R, phi, z: 2 * (8 / R) ** 3 * np.cos(2 * (phi - 0.5)))
    assert not run_check(barred.draw_sample(40_000, 5, sphere), axisymmetric=False).contradicted
    for galaxy in (disc, barred):
        incomplete = galaxy.draw_sample(40_000, 5, sphere, "complete", completeness_laws["gaussian"])
        assert run_check(incomplete, axisymmetric=False).contradicted


def test_unknown_selection_reports_trend_without_contradiction(disc, sphere, completeness_laws):
    check = run_check(disc.draw_sample(10_000, 3, sphere, "unknown", completeness_laws["gaussian"]))
    assert check.excess_residual > 0.2
    assert not check.contradicted


def test_sample_without_azimuth_is_not_tested(disc):
    check = run_check(replace(disc.draw_sample(2000, 4), has_azimuth=False))
    assert not check.tested
    assert "could not be tested" in check.message
    assert codec.decode(SelectionCheck, codec.encode(check)) == check


@pytest.mark.skipif(not SHARED.is_dir(), reason="needs the reference catalogues")
def test_bright_gaia_sample_is_contradicted():
    assert run_check(
        select_sample(
            read_catalogue(SHARED / "gaia" / "dr3_bright144k"), CatalogueSettings(), SelectionMode.INFER
        )
    ).contradicted
