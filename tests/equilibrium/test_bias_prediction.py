"""Bias prediction from weighted stars, in a galaxy and with perturbations that are not in the suite."""

from dataclasses import replace

import numpy as np
import pytest
from galaxy import Galaxy
from perturbations import draw_bar, draw_satellite, draw_steady_arms
from response import ResponseEstimator

from galaccel.coordinates.phase_space import Frame
from galaccel.equilibrium import velocity_moments
from galaccel.equilibrium.bias_prediction import (
    SUITE_FIELDS,
    BiasRegression,
    KinematicFeatures,
    compute_mode_shapes,
    find_covered_cells,
    load_simulation_suite,
    predict_bias,
)
from galaccel.equilibrium.velocity_moments import MOMENT_NAMES, BinnedVelocityMoments

FRAME = Frame()


@pytest.fixture(scope="module")
def estimator():
    rng = np.random.default_rng(2000)
    return ResponseEstimator(Galaxy.draw(rng), 2**17, rng)


def compute_features(stars, weights):
    mask = FRAME.compute_distance(stars.R, stars.phi, stars.z) < 3
    cells = BinnedVelocityMoments.from_tracers([(stars.take(mask), weights[mask])], FRAME, 0.0)
    return KinematicFeatures(cells.take(find_covered_cells(cells)), load_simulation_suite())


def test_steady_disc_features_are_noise_despite_selection(estimator):
    rng = np.random.default_rng(0)
    stars = estimator.points
    weights = estimator.unperturbed_weights[1] * np.exp(-2 * np.sin(20 * stars.phi + 3 * stars.R) ** 2)
    drawn = stars.take(rng.choice(len(stars), 8000, p=weights / weights.sum(dtype=float)))
    features = compute_features(drawn, np.ones(len(drawn)))
    chi2 = features.observed @ np.linalg.solve(features.noise, features.observed)
    assert 0.6 < chi2 / len(features.observed) < 1.5


def test_hotter_stars_at_the_solar_azimuth_give_no_features(estimator):
    """This holds for every survey, because fainter and older stars are detected nearby."""
    stars, (cold, hot) = estimator.points, estimator.unperturbed_weights
    nearby = np.exp(-((stars.phi / 0.1) ** 2))
    even, mixed = (
        compute_features(stars, (1 - fraction) * cold + fraction * hot) for fraction in (0.5, nearby)
    )
    index = MOMENT_NAMES.index("radial_variance")
    assert np.ptp(np.polyfit(mixed.velocity_moments.phi**2, mixed.velocity_moments.means[index], 1)) > 1
    assert np.linalg.norm((mixed.observed - even.observed)[mixed.moment_indices == index]) < 0.03


def test_frame_errors_match_a_wrong_solar_motion(estimator, monkeypatch):
    monkeypatch.setattr(velocity_moments, "FRAME_SUBSAMPLE_STAR_COUNT", len(estimator.points) + 1)
    stars, weights = estimator.points, estimator.unperturbed_weights[1]
    faster = replace(stars, v_R=stars.v_R + np.sin(stars.phi), v_phi=stars.v_phi + np.cos(stars.phi))
    right, wrong = (
        compute_features(stars, weights).velocity_moments,
        compute_features(faster, weights).velocity_moments,
    )
    assert wrong.means - right.means == pytest.approx(right.frame_errors[1], abs=1e-9)
    # For a Gaussian of 45 km/s, the soft limit on u_R reduces the slope by 10%.
    assert np.polyfit(right.phi, right.frame_errors[1, 0], 1)[0] == pytest.approx(0.9 / 35, rel=0.1)


def test_subsample_approximates_frame_errors(estimator, monkeypatch):
    def compute_noise(star_count):
        monkeypatch.setattr(velocity_moments, "FRAME_SUBSAMPLE_STAR_COUNT", star_count)
        features = compute_features(estimator.points, estimator.unperturbed_weights[1])
        return replace(
            features, velocity_moments=replace(features.velocity_moments, covariance=np.zeros((10, 10)))
        ).noise

    full, subsampled = compute_noise(len(estimator.points) + 1), compute_noise(len(estimator.points) // 5)
    assert 0 < np.linalg.norm(subsampled - full) < 0.15 * np.linalg.norm(full)


def test_regression_predicts_second_order_bias():
    """It has one sign in every disc, so no linear function of the features gives it."""
    rng = np.random.default_rng(0)
    features = rng.normal(size=(4000, 20)) * rng.uniform(0.02, 0.2, (4000, 1))
    biases = (features**2).sum(1, keepdims=True)
    for size in (0.05, 0.12):
        regression = BiasRegression.from_features(np.full(20, size), features, 1e-8 * np.eye(20))
        assert regression.predict(biases) == pytest.approx(20 * size**2, rel=0.1)


def test_radial_bias_is_predicted_within_its_error(estimator):
    rng = np.random.default_rng(1)
    true, residuals, errors = [], [], []
    for _ in range(6):
        terms = [*draw_bar(rng), *draw_steady_arms(rng), *draw_satellite(rng)]
        weights = estimator.compute_weights(terms).mean((0, 1))
        features = compute_features(estimator.points, np.minimum(weights, estimator.mixtures[0].max_weights))
        prediction = predict_bias(features)
        cells, node_biases = (
            features.velocity_moments,
            estimator.measure_fields(terms)[SUITE_FIELDS.index("bias_R")].ravel(),
        )
        mean_shapes = features.weights @ compute_mode_shapes(cells.offset, cells.height)[:, 0]
        true.append(features.weights @ load_simulation_suite().compute_cell_weights(cells) @ node_biases)
        residuals.append(true[-1] - mean_shapes @ prediction.bias)
        errors.append(np.sqrt(mean_shapes @ prediction.residual_covariance @ mean_shapes))
    assert np.linalg.norm(residuals) < 0.7 * np.linalg.norm(true)
    assert 0.3 < np.sqrt(np.mean(np.square(residuals) / np.square(errors))) < 2


def test_sheared_velocities_are_out_of_distribution(estimator):
    stars = estimator.points
    sheared = replace(stars, v_R=stars.v_R + 0.3 * np.sign(stars.phi) * (stars.v_phi - 210))
    features = compute_features(sheared, estimator.unperturbed_weights[1])
    prediction = predict_bias(features)
    assert not prediction.is_in_distribution
    assert (
        prediction.compute_error_covariance(corrected=False).diagonal()
        >= 2 * prediction.second_moment.diagonal()
    ).all()
