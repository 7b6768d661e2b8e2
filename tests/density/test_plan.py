from dataclasses import replace

import numpy as np
import pytest

from galaccel.coordinates.phase_space import Stars
from galaccel.coordinates.volume import Volume
from galaccel.density.plan import DensityPlan, StarCountMap, build_density_plan
from galaccel.errors import UserError
from galaccel.selection.sample import Sample
from galaccel.storage import codec
from galaccel.utils.statistics import compute_rms

R, Z = np.meshgrid(np.linspace(7.4, 8.6, 7), np.r_[-8:-1, 2:9] / 10)
PHI = np.zeros_like(R)


def fit_stars(plan, stars, weights=None, completeness=None, rng=None):
    return plan.fit_counts(plan.count_stars(stars, weights, completeness), rng)


def fit_sample(sample, axisymmetric=True):
    return fit_stars(build_density_plan(sample, axisymmetric), sample.stars, None, sample.completeness)


def compute_log_gradient(density, R, phi, z, step=1e-5):
    """Return ∂ ln ν / ∂R and ∂ ln ν / ∂z of a fit or of the true disc, by central differences."""
    return (
        (density.log_density(R + step, phi, z) - density.log_density(R - step, phi, z)) / (2 * step),
        (density.log_density(R, phi, z + step) - density.log_density(R, phi, z - step)) / (2 * step),
    )


def compute_gradient_errors(fit, disc):
    """Return the rms error of ∂ ln ν / ∂R per kpc, and that of ∂ ln ν / ∂z as a fraction."""
    by_R, by_z = compute_log_gradient(fit, R, PHI, Z)
    true_R, true_z = compute_log_gradient(disc, R, PHI, Z)
    return compute_rms(by_R - true_R), compute_rms(by_z / true_z - 1)


@pytest.fixture(scope="module")
def inferred_plan(disc, sphere, completeness_laws):
    sample = disc.draw_sample(50_000, 1, sphere, "infer", completeness_laws["gaussian"])
    return sample, build_density_plan(sample)


@pytest.mark.parametrize(("star_count", "radial", "vertical"), [(10**4, 0.08, 0.07), (10**6, 0.009, 0.009)])
def test_gradient_errors_decrease_with_star_count(disc, star_count, radial, vertical):
    by_R, by_z = compute_gradient_errors(fit_sample(disc.draw_sample(star_count, 1)), disc)
    assert by_R < radial
    assert by_z < vertical


def test_cold_thin_disc_fits_with_default_settings(disc):
    cold = replace(disc, dispersions=(13.0, 20.0, 30.0), discs=(*disc.discs, (4e4, 3.0, 0.04)))
    assert compute_gradient_errors(fit_sample(cold.draw_sample(300_000, 2)), cold)[1] < 0.025


def test_thin_layer_peak_is_not_smoothed(disc):
    layered = replace(disc, dispersions=(25.0, 35.0, 45.0), discs=(*disc.discs, (6e4, 3.0, 0.04)))
    position = np.full(2, 8.0), np.zeros(2), np.array([-0.1, 0.1])
    slopes = [
        compute_log_gradient(fit_sample(layered.draw_sample(300_000, seed)), *position)[1]
        for seed in range(4)
    ]
    assert np.mean(slopes / compute_log_gradient(layered, *position)[1]) == pytest.approx(1, abs=0.03)


def test_north_south_asymmetry_is_recovered(disc):
    def add_asymmetry(R, phi, z):
        return 0.025 * np.tanh(z / 0.05) * (disc.log_density(R, phi, z) - disc.log_density(R, phi, 0 * z))

    fit = fit_sample(replace(disc, extra=add_asymmetry).draw_sample(500_000, 3))
    slope = compute_log_gradient(fit, R, PHI, Z)[1]
    north, south = -slope[Z > 0].mean(), slope[Z < 0].mean()
    assert (north - south) / (north + south) == pytest.approx(0.025, abs=0.006)


def test_one_sided_ridge_is_recovered(disc):
    ridged = replace(disc, extra=lambda R, phi, z: 0.15 * np.exp(-(((z - 0.5) / 0.15) ** 2) / 2))
    fit, z = fit_sample(ridged.draw_sample(300_000, 4)), np.array([[0.15, 0.5, 0.85], [-0.15, -0.5, -0.85]])
    excess = fit.log_density(8 + 0 * z, 0 * z, z) - disc.log_density(8, 0, z)
    assert excess @ [-0.5, 1, -0.5] == pytest.approx([0.14, 0], abs=0.03)


def test_tilted_midplane_is_recovered(disc):
    def add_warp(R, phi, z):
        return disc.log_density(R, phi, z - 0.05 - 0.04 * (R - 8)) - disc.log_density(R, phi, z)

    sample = replace(disc, extra=add_warp).draw_sample(200_000, 5)
    plan = build_density_plan(sample)
    radius, z = np.meshgrid([7.3, 8.7], np.linspace(-0.1, 0.2, 301))
    peaks = z[np.argmax(fit_stars(plan, sample.stars).log_density(radius, 0 * z, z), axis=0), 0]
    assert peaks == pytest.approx([0.022, 0.078], abs=0.01)
    assert plan.midplane == pytest.approx(0.045, abs=0.01)


def test_member_scatter_has_nominal_coverage(disc):
    rng = np.random.default_rng(0)
    is_covered = []
    for seed in range(12):
        sample = disc.draw_sample(30_000, seed)
        plan = build_density_plan(sample)
        fits = [fit_stars(plan, sample.stars, rng.poisson(1, 30_000), None, rng) for _ in range(16)]
        slopes = np.array([compute_log_gradient(fit, R, PHI, Z) for fit in fits])
        is_covered.append(
            np.abs(slopes.mean(0) - compute_log_gradient(disc, R, PHI, Z)) < slopes.std(0, ddof=1)
        )
    assert np.mean(is_covered, axis=(0, 2, 3)) == pytest.approx([0.68, 0.68], abs=0.14)


@pytest.mark.parametrize("law", ["none", "exponential", "logistic", "magnitude"])
def test_distance_completeness_is_inferred(disc, sphere, completeness_laws, law):
    sample = disc.draw_sample(100_000, 6, sphere, "infer", completeness_laws[law])
    plan = build_density_plan(sample)
    by_R, by_z = compute_gradient_errors(fit_stars(plan, sample.stars), disc)
    assert by_R < 0.04
    assert by_z < 0.04
    distance = np.array([0.4, 0.6, 0.9, 1.2])
    ratio = plan.build_fitted_survey(sample).profile(distance) / completeness_laws[law](
        8.0, 0.0, distance + sample.frame.z0
    )
    assert ratio / ratio.mean() == pytest.approx(1, abs=0.015 if law == "none" else 0.04)


def test_completeness_column_is_applied(disc, sphere, completeness_laws):
    sample = disc.draw_sample(
        100_000,
        7,
        sphere,
        "column",
        lambda *x: completeness_laws["dust"](*x) * completeness_laws["gaussian"](*x),
    )
    sample.completeness[0] = 1e-12
    assert max(compute_gradient_errors(fit_sample(sample), disc)) < 0.035
    assert min(compute_gradient_errors(fit_sample(replace(sample, selection="unknown")), disc)) > 0.1


@pytest.mark.parametrize(
    "cut", [{"min_distance": 0.5}, {"min_latitude": 20.0}, {"z_min": 0.0}, {"phi_min": 0.0}], ids=str
)
def test_volume_geometry_does_not_bias_density(disc, sphere, cut):
    sample = disc.draw_sample(60_000, 8, replace(sphere, **cut))
    stars = sample.stars.take(slice(2000))
    position = stars.R, stars.phi, stars.z
    assert np.std(fit_sample(sample).log_density(*position) - disc.log_density(*position)) < 0.025


@pytest.mark.parametrize("half_angle", [0.3, np.pi])
def test_non_axisymmetric_model_fits_bar(disc, box, half_angle):
    barred = replace(disc, extra=lambda R, phi, z: 0.3 * np.cos(2 * (phi - 0.5)))
    sample = barred.draw_sample(60_000, 9, replace(box, phi_min=-half_angle, phi_max=half_angle))
    fit, phi = fit_sample(sample, axisymmetric=False), np.linspace(-0.9, 0.9, 20) * half_angle
    assert np.std(fit.log_density(8 + 0 * phi, phi, 0 * phi) - barred.log_density(8, phi, 0)) < 0.02
    assert abs(fit.log_density(np.array(8.0), np.array(3.0), np.array(0.0))) < 10


def test_density_normalisation_excludes_completeness(inferred_plan):
    sample, plan = inferred_plan
    radius, z = np.meshgrid(np.linspace(6.5, 9.5, 301), np.linspace(-1.5, 1.52, 303))
    density = np.exp(fit_stars(plan, sample.stars).log_density(radius, 0 * z, z))
    volume = radius * sample.volume.compute_azimuth_range(radius, z, sample.frame) * 0.01**2
    assert np.sum(density * volume) == pytest.approx(1, abs=0.003)


def test_oversized_volume_does_not_bias_density(disc, box):
    sample = replace(
        disc.draw_sample(30_000, 10, replace(box, z_min=-8, z_max=8)),
        volume=replace(box, z_min=-30, z_max=30),
    )
    fit, z = fit_sample(sample), np.array([-30.0, -10.0, 10.0, 30.0])
    assert max(compute_gradient_errors(fit, disc)) < 0.05
    assert np.all(fit.log_density(8 + 0 * z, 0 * z, z) < -15)


def test_counts_exclude_outside_stars_and_include_position_only_stars(inferred_plan):
    sample, plan = inferred_plan
    blank = np.full(len(sample.stars), np.nan)
    outside = replace(sample.stars.take(slice(5000)), R=np.full(5000, 12.0))
    mixed = Stars.concatenate([replace(sample.stars, v_R=blank, v_phi=blank, v_z=blank), outside])
    assert np.array_equal(fit_stars(plan, mixed).coefficients, fit_stars(plan, sample.stars).coefficients)


@pytest.mark.parametrize("selection", ["infer", "column"])
def test_saved_plan_gives_same_fit(disc, sphere, completeness_laws, tmp_path, selection):
    sample = disc.draw_sample(5000, 11, sphere, selection, completeness_laws["gaussian"])
    plan = build_density_plan(sample)
    codec.save(tmp_path, plan)
    first, second = (
        fit_stars(candidate_plan, sample.stars, None, sample.completeness, np.random.default_rng(0))
        for candidate_plan in (plan, codec.load(tmp_path, DensityPlan))
    )
    assert first.basis == second.basis
    np.testing.assert_allclose(first.log_density(R, PHI, Z), second.log_density(R, PHI, Z), atol=1e-8)


def test_star_count_map_matches_catalogue(inferred_plan, tmp_path):
    sample, plan = inferred_plan
    codec.save(tmp_path / "counts.npz", plan.star_counts)
    counts = codec.load(tmp_path / "counts.npz", StarCountMap)
    near = (np.abs(sample.stars.R - 8.5) < 0.15) & (np.abs(sample.stars.z - 0.3) < 0.05)
    assert counts.interpolate_counts(8.5, 0.3) * 0.3 * 0.1 == pytest.approx(near.sum(), rel=0.1)
    assert not plan.star_counts.interpolate_counts(np.array([9.4, 20.0]), np.array([1.2, 0.0])).any()


def test_table_without_azimuth_is_fitted(disc):
    sample = disc.draw_sample(30_000, 12)
    ring = Sample.from_stars(
        replace(sample.stars, phi=np.zeros(30_000)), sample.frame, Volume(7, 9, -2.5, 2.5)
    )
    assert max(compute_gradient_errors(fit_sample(replace(ring, has_azimuth=False)), disc)) < 0.05


def test_invalid_sample_raises_error_with_hint(disc, inferred_plan):
    sample, _ = inferred_plan
    with pytest.raises(UserError, match=r"data\.selection=complete or data\.selection=column"):
        build_density_plan(sample, axisymmetric=False)
    with pytest.raises(UserError, match="lacks"):
        build_density_plan(replace(sample, has_azimuth=False))
    with pytest.raises(UserError, match="column phi"):
        build_density_plan(replace(sample, selection="complete", has_azimuth=False), axisymmetric=False)
    with pytest.raises(UserError, match="at least 50 stars"):
        build_density_plan(disc.draw_sample(20, 0))
