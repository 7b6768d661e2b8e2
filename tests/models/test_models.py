"""Invariants of every built-in model, and the default model's accuracy on error-free stars."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from galaccel.coordinates.phase_space import Frame, Stars
from galaccel.coordinates.sky import to_sky
from galaccel.coordinates.volume import Volume
from galaccel.density.plan import build_density_plan
from galaccel.errors import UserError
from galaccel.estimators.field import EstimatorInput
from galaccel.estimators.flows import WeightedEstimator
from galaccel.io.catalogue import read_catalogue
from galaccel.io.settings import SelectionMode
from galaccel.models.base import restore_model
from galaccel.models.learned import LearnedDistribution
from galaccel.models.scalings import Scalings
from galaccel.models.settings import BUILT_IN_MODELS, ModelSettings
from galaccel.selection.sample import Sample, SampleSettings, select_sample
from galaccel.storage.prepared import TracerInputs
from galaccel.training.datamodule import StarDataModule
from galaccel.training.module import DistributionModule

VOLUME = Volume(7, 9, -3, 3, -0.1, 0.1)
SIGMA_R, SIGMA_Z, V_PHI = 35.0, 20.0, 220.0  # km/s
NORTH_A_Z, SOUTH_A_Z = 1900.0, 1600.0  # |a_z| far from the plane, km²/s²/kpc


def compute_vertical_potential(z):
    return np.where(z > 0, NORTH_A_Z, SOUTH_A_Z) * (np.hypot(z, 0.3) - 0.3)


def draw_slab(count, tilt=0.0):
    """Draw an isothermal, rigidly rotating slab, with ν independent of R and stronger gravity at z > 0."""
    rng = np.random.default_rng(0)
    heights = np.linspace(-3, 3, 6001)
    cumulative = np.cumsum(np.exp(-compute_vertical_potential(heights) / SIGMA_Z**2))
    z = np.interp(rng.uniform(0, cumulative[-1], count), cumulative, heights + 0.0005)
    along, across = rng.normal(0, SIGMA_R, count), rng.normal(0, SIGMA_Z, count)
    angle = tilt * z
    v_R, v_z = along * np.cos(angle) - across * np.sin(angle), along * np.sin(angle) + across * np.cos(angle)
    R, phi = np.sqrt(rng.uniform(49, 81, count)), rng.uniform(-0.1, 0.1, count)
    return Stars(R, phi, z, v_R, rng.normal(V_PHI * R / 8, SIGMA_R), v_z)


def prepare_tracer(stars):
    sample = stars if isinstance(stars, Sample) else Sample.from_stars(stars, Frame(), VOLUME)
    plan = build_density_plan(sample)
    return TracerInputs(sample, plan, Scalings.from_stars(sample.stars.take(sample.inside), plan.midplane))


def train_model(prepared, seed=0, **settings):
    data = StarDataModule([prepared], seed, {"bootstrap": False})
    data.setup("fit")
    module = DistributionModule(settings)
    module.build_models(data)
    (optimizer,), _ = module.configure_optimizers()
    module.optimizers = lambda: SimpleNamespace(
        optimizer=optimizer, param_groups=optimizer.param_groups, step=optimizer.step
    )
    module.training_step([data.tracers[0].get_training_steps(0, 1)])
    return module.models[0].requires_grad_(False)


@pytest.fixture(scope="module")
def large_tracer():
    return prepare_tracer(draw_slab(400_000))


@pytest.fixture(scope="module", params=BUILT_IN_MODELS)
def model(request, large_tracer):
    rate = 0.003 if request.param == "paper" else 0.02
    return train_model(large_tracer, kind=request.param, steps=100, batch_size=512, learning_rate=rate)


def make_test_points():
    rng = np.random.default_rng(1)
    position = np.array([[7.5], [8.4]]), np.zeros((2, 1)), np.array([[0.3], [-0.5]])
    return Stars(*position, *rng.normal([0, V_PHI, 0], 15, (2, 20, 3)).transpose(2, 0, 1))


@pytest.mark.parametrize(
    ("name", "step"), [("R", 3e-3), ("z", 3e-3), ("v_R", 0.3), ("v_phi", 0.3), ("v_z", 0.3)]
)
def test_gradients_match_finite_differences(model, name, step):
    f = LearnedDistribution(model)
    points = make_test_points()
    above, below = (f.log_f(replace(points, **{name: getattr(points, name) + s})) for s in (step, -step))
    difference = getattr(f.gradients(points), name) - (above - below) / (2 * step)
    assert (
        np.median(np.abs(difference)) * step < 1e-5
    )  # the median ignores the discontinuities of ReLU's slope


def test_f_is_per_unit_volume_and_normalised(model):
    stars = draw_slab(4000)
    points = Stars(*(column[:, None] for column in vars(stars).values()))
    log_f = LearnedDistribution(model).log_f(points)[:, 0]
    heights = np.linspace(-3, 3, 6001)
    column = np.trapezoid(np.exp(-compute_vertical_potential(heights) / SIGMA_Z**2), heights)
    energy = compute_vertical_potential(stars.z) + stars.v_z**2 / 2
    true = -energy / SIGMA_Z**2 - (stars.v_R**2 + (stars.v_phi - V_PHI * stars.R / 8) ** 2) / (2 * SIGMA_R**2)
    true -= np.log(column * 0.2 * 16 * (2 * np.pi) ** 1.5 * SIGMA_R**2 * SIGMA_Z)
    assert np.mean(np.exp(log_f - true)) == pytest.approx(1, abs=0.1)


def test_sampled_stars_follow_f(model):
    """By parts, ⟨x ∂ ln f / ∂y⟩ = −δ_xy over f, for coordinates along which f falls to zero."""
    f = LearnedDistribution(restore_model(model.describe(), model.state_dict()))
    stars = f.sample(8000, VOLUME, Frame(), np.random.default_rng(0))
    assert len(stars) == 8000 and VOLUME.contains(stars.R, stars.phi, stars.z, Frame()).all()
    slopes = f.gradients(Stars(*(column[:, None] for column in vars(stars).values())))
    x, g = (np.column_stack([s.z, s.v_R, s.v_phi, s.v_z]) for s in (stars, slopes))
    np.testing.assert_allclose(
        (x - x.mean(0)).T / x.std(0)[:, None] @ (g * x.std(0)) / 8000, -np.eye(4), atol=0.06
    )
    # In R the same holds for a function h that vanishes at the volume's edges: ⟨h ∂ ln(R f) / ∂R + h′⟩ = 0.
    h, h_slope = (stars.R - 7) * (9 - stars.R), 16 - 2 * stars.R
    assert np.mean(h * (slopes.R[:, 0] + 1 / stars.R) + h_slope) == pytest.approx(0, abs=0.035)


def test_restored_model_gives_same_log_f(model):
    restored = restore_model(model.describe(), model.state_dict())
    np.testing.assert_array_equal(
        *(LearnedDistribution(m).log_f(make_test_points()) for m in (model, restored))
    )


def test_north_south_asymmetry_is_recovered(large_tracer):
    z = np.array([-0.6, -0.4, 0.4, 0.6])
    data = EstimatorInput([LearnedDistribution(train_model(large_tracer, steps=300))])
    a_R, a_z = WeightedEstimator().estimate_field(data, np.full(4, 8.0), z, 0 * z).centre.T
    np.testing.assert_allclose(a_z, -np.where(z > 0, NORTH_A_Z, SOUTH_A_Z) * z / np.hypot(z, 0.3), rtol=0.04)
    assert a_R.mean() == pytest.approx(-(V_PHI**2) / 8, rel=0.01)  # omitting the Jacobian R gives 2.5%


def test_tilt_is_recovered():
    model = train_model(prepare_tracer(draw_slab(100_000, tilt=0.12)), steps=1)
    angle = model.tilt(torch.tensor([8.0, 8.0]), torch.tensor([-0.5, 0.5]))
    np.testing.assert_allclose(angle, [-0.06, 0.06], atol=0.012)


def test_marginalisation_recovers_dispersion_without_radial_velocities():
    stars = draw_slab(60_000)
    outer = stars.R > 8.3
    stars = replace(stars, v_z=stars.v_z * np.where(outer, 1.4, 1))
    table = to_sky(stars, Frame()).get_columns()
    table["radial_velocity"] = np.where(outer, np.nan, table["radial_velocity"])
    prepared = prepare_tracer(
        select_sample(read_catalogue(table), SampleSettings(), SelectionMode.COMPLETE, VOLUME)
    )
    point = Stars(*np.array([8.7, 0, 0.1, 0, V_PHI, 25.0]).reshape(6, 1, 1))

    def measure_dispersion(marginalise, seed=0):
        f = LearnedDistribution(train_model(prepared, seed, steps=200, marginalise=marginalise))
        return np.sqrt(-25.0 / f.gradients(point).v_z.item())

    dispersions = [measure_dispersion(True, seed) for seed in range(5)]  # members scatter by 5%
    assert np.mean(dispersions) == pytest.approx(1.4 * SIGMA_Z, rel=0.08)
    assert measure_dispersion(False) < 1.2 * SIGMA_Z


@pytest.mark.parametrize(
    ("config", "expected"),
    [
        ({"hidden": 0}, "model.hidden"),
        ({"steps": 1.5}, "model.steps"),
        ({"learning_rate": "fast"}, "model.learning_rate"),
        ({"kind": "paper", "axisymmetric": False}, "model=factorised"),
        ({"_target_": "os.system"}, "model._target_"),
    ],
)
def test_invalid_settings_raise_error_naming_the_key(config, expected):
    with pytest.raises(UserError, match=expected):
        ModelSettings.from_plain(config)


def draw_two_populations(count, seed):
    """Draw isothermal populations of σ_z = 12 and 25 km/s in one potential, to resemble a real tracer."""
    rng = np.random.default_rng(seed)
    heights = np.linspace(-3, 3, 6001)
    sigma = rng.choice([12.0, 25.0], count, p=[0.6, 0.4])
    z = np.empty(count)
    for dispersion in np.unique(sigma):
        mask = sigma == dispersion
        cumulative = np.cumsum(np.exp(-compute_vertical_potential(np.abs(heights)) / dispersion**2))
        z[mask] = np.interp(rng.uniform(0, cumulative[-1], mask.sum()), cumulative, heights)
    R, phi = np.sqrt(rng.uniform(49, 81, count)), rng.uniform(-0.1, 0.1, count)
    return Stars(
        R, phi, z, rng.normal(0, 2 * sigma), rng.normal(V_PHI * R / 8, 2 * sigma), rng.normal(0, sigma)
    )


def test_default_model_meets_accuracy_bounds():
    R, z = (
        axis.ravel() for axis in np.meshgrid([7.6, 8, 8.4], [-0.6, -0.45, -0.3, -0.15, 0.15, 0.3, 0.45, 0.6])
    )
    true = np.stack([-(V_PHI**2) * R / 64, -NORTH_A_Z * z / np.hypot(z, 0.3)], axis=1)
    errors = []
    for seed in range(4):
        f = LearnedDistribution(train_model(prepare_tracer(draw_two_populations(50_000, seed))))
        errors.append(WeightedEstimator().estimate_field(EstimatorInput([f]), R, z, 0 * z).centre / true - 1)
    a_R, a_z = np.sqrt(np.mean(np.square(errors), axis=(0, 1)))
    assert a_R < 0.024 and a_z < 0.10  # 1.5 times the errors of these seeds
