import numpy as np
import pytest
import torch

from galaccel.config import compose_config, resolve_config
from galaccel.models.training_set import StarDraw
from galaccel.pipeline import prepare_stars
from galaccel.storage.prepared import load_tracers
from galaccel.training.datamodule import StarDataModule
from galaccel.training.module import DistributionModule
from galaccel.training.settings import RunSettings

RV_ERROR = 3.0


@pytest.fixture(scope="module")
def prepared(isolated_environment):
    overrides = ["data.n_stars=20000", f"data.errors.radial_velocity={RV_ERROR}", "data.missing_rv=0.3"]
    config = resolve_config(compose_config("train", overrides))
    with prepare_stars(RunSettings.from_plain(config)) as stars:
        return load_tracers(stars.directory)[0]


@pytest.fixture(autouse=True)
def several_chunks(monkeypatch):
    monkeypatch.setattr("galaccel.training.datamodule.DRAW_CHUNK_ROW_COUNT", 7000)


def set_up_data(prepared, seed=0, **options):
    data = StarDataModule([prepared], seed, options)
    data.setup("fit")
    return data


def draw_stars(prepared, **options):
    return StarDraw.concatenate(set_up_data(prepared, **options).tracers[0].training.draws)


def build_tracer_data(prepared, seed=0, **settings):
    data = set_up_data(prepared, seed)
    DistributionModule(settings).build_models(data)
    return data.tracers[0]


def test_validation_stars_are_the_same_for_every_seed_and_never_trained_on(prepared):
    first, second = (set_up_data(prepared, seed, validation_fraction=0.2).tracers[0] for seed in (0, 1))
    assert len(first.validation.rows) == pytest.approx(4000, rel=0.01)
    assert torch.equal(first.validation.velocity, second.validation.velocity)
    assert not set(first.validation.rows) & set(StarDraw.concatenate(second.training.draws).rows)


def test_a_seed_fixes_the_member_and_another_changes_it(prepared):
    first, again, other = (build_tracer_data(prepared, seed).get_batch(7) for seed in (0, 0, 1))
    assert torch.equal(first, again) and not torch.equal(first[:, :100], other[:, :100])


def test_bootstrap_draws_with_replacement_and_can_be_switched_off(prepared):
    bootstrapped = draw_stars(prepared, validation_fraction=0)
    assert bootstrapped.weights.sum().item() == pytest.approx(20000, rel=0.03)
    assert len(bootstrapped.rows) == pytest.approx(20000 * (1 - np.exp(-1)), rel=0.03)
    unweighted = draw_stars(prepared, bootstrap=False, validation_fraction=0)
    assert len(unweighted.rows) == pytest.approx(20000, abs=5) and (unweighted.weights == 1).all()


@pytest.mark.parametrize(("resample", "scatter"), [(True, RV_ERROR), (False, 0.0)])
def test_errors_are_drawn_along_the_line_of_sight(prepared, resample, scatter):
    draw = draw_stars(prepared, resample_errors=resample)
    moved, measured = (
        draw.stars.take(draw.has_velocity.numpy()),
        prepared.sample.stars.take(draw.rows[draw.has_velocity]),
    )
    change = np.stack(
        [moved.v_R - measured.v_R, moved.v_phi - measured.v_phi, moved.v_z - measured.v_z], axis=1
    )
    along = (change * prepared.sample.frame.compute_line_of_sight(moved.R, moved.phi, moved.z)).sum(1)
    assert along.std() == pytest.approx(scatter, rel=0.03, abs=0.01)
    np.testing.assert_allclose(np.linalg.norm(change, axis=1), np.abs(along), atol=0.01)


@pytest.mark.parametrize("settings", [{}, {"steps": 50, "batch_size": 1000}])
@pytest.mark.parametrize("marginalise", [False, True])
def test_the_averaged_steps_see_each_usable_star_equally_often(prepared, settings, marginalise):
    usable = draw_stars(prepared).has_velocity | marginalise
    data = build_tracer_data(prepared, marginalise=marginalise, **settings)
    steps = range(data.schedule.steps - data.schedule.averaged_steps, data.schedule.steps)
    seen = torch.cat([data.get_batch(step) for step in steps], 1)
    times = seen.unique(dim=1, return_counts=True)[1]
    assert len(times) == usable.sum() and len(times.unique()) == 1
