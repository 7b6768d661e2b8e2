"""Fixtures for every folder of tests."""

import gc
import os
from dataclasses import replace

import pytest

from galaccel.utils.files import build_once

# Before numpy and torch load: the test processes already take a core each.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
gc.set_threshold(200_000)  # as the commands do


@pytest.fixture(scope="session")
def shared_directory(tmp_path_factory):
    """A folder that lasts for this test session, and is the same for all xdist workers."""
    base = tmp_path_factory.getbasetemp()
    return base.parent if "PYTEST_XDIST_WORKER" in os.environ else base


@pytest.fixture(scope="session", autouse=True)
def isolated_environment(shared_directory):
    """No test touches the user's cache or wandb account."""
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("WANDB_")]:
            patch.delenv(name)
        patch.setenv("GALACCEL_CACHE", str(shared_directory / "cache"))
        patch.setenv("NETRC", str(shared_directory / "no-netrc"))
        patch.setenv("WANDB_ERROR_REPORTING", "false")
        for name in ("CONFIG", "CACHE", "DATA"):
            patch.setenv(f"WANDB_{name}_DIR", str(shared_directory / "wandb"))
        yield


@pytest.fixture(scope="session")
def tiny_run(shared_directory, isolated_environment):
    """The path of a run of 4 briefly trained members on a mock of 20,000 stars. Copy it before writing."""

    def build(directory):
        from galaccel.cli.train import train

        settings = ["name=tiny", "data.n_stars=20000", "model.steps=100", "hydra/launcher=basic"]
        settings.append("data.seed=2")  # a draw with enough high stars to weigh the dark matter
        with pytest.MonkeyPatch.context() as patch:
            patch.chdir(directory)
            train(["-m", "seed=range(4)", *settings])

    return build_once(shared_directory / "tiny", build) / "outputs" / "tiny"


@pytest.fixture(scope="session")
def solution(tiny_run):
    """The solved field of `tiny_run`."""
    from galaccel.evaluation.solution import solve_run
    from galaccel.storage.run import Run

    return solve_run(Run(tiny_run))


@pytest.fixture(scope="session")
def ensemble_with_frame_errors(solution):
    """`tiny_run` as an ensemble, with errors in R0, in the distance scale and in the Sun's speed (3 km/s)."""
    from dataclasses import replace

    from galaccel.ensemble import Ensemble
    from galaccel.evaluation.settings import EvaluationSettings, UncertaintySettings

    inexact = replace(solution, statistics=replace(solution.statistics, frame_is_exact=False))
    return Ensemble(inexact, EvaluationSettings(uncertainty=UncertaintySettings(v_sun=3.0)))


@pytest.fixture(scope="session")
def toy_catalogue(shared_directory):
    """A small Galactocentric table of a plausible disc, for tests that need stars but no physics."""

    def build(directory):
        import numpy as np

        rng, stars = np.random.default_rng(0), 6000
        columns = {
            "R": rng.uniform(7, 9, stars),
            "phi": rng.uniform(-0.1, 0.1, stars),
            "z": rng.logistic(0, 0.2, stars),
            "v_R": rng.normal(0, 35, stars),
            "v_phi": rng.normal(215, 25, stars),
            "v_z": rng.normal(0, 20, stars),
        }
        table = np.column_stack(list(columns.values()))
        np.savetxt(directory / "stars.csv", table, "%.5f", ",", header=",".join(columns), comments="")

    return build_once(shared_directory / "toy", build) / "stars.csv"


@pytest.fixture(scope="session")
def toy_settings(toy_catalogue):
    """Overrides for members that train on `toy_catalogue` in a fraction of a second."""
    return ["data=catalogue", f"data.path={toy_catalogue}", "model.steps=40", "model.batch_size=128"]


@pytest.fixture(scope="session")
def disc():
    """A function that draws an exponential disc, which extends 2.2 kpc from the Sun in every direction."""
    import numpy as np

    from galaccel.coordinates.phase_space import Stars

    def draw_stars(count, seed=0):
        rng = np.random.default_rng(seed)
        R = rng.gamma(2, 2.6, 8 * count)
        R = R[np.abs(R - 8.122) < 2.2][:count]
        z = rng.logistic(0, np.where(rng.random(count) < 0.85, 0.17, 0.5))
        velocities = rng.normal([[0], [215], [0]], [[35], [25], [20]], (3, count))
        return Stars(R, rng.uniform(-0.33, 0.33, count), z, *velocities)

    return draw_stars


@pytest.fixture(scope="session")
def observe():
    """A function that returns Gaia's columns for some stars, with parallax errors of about `error` mas."""
    import numpy as np

    from galaccel.coordinates.phase_space import Frame
    from galaccel.coordinates.sky import to_sky

    def observe_stars(stars, error=0.02, seed=0):
        rng = np.random.default_rng(seed)
        sky = to_sky(stars, Frame())
        errors = error * rng.uniform(0.6, 1.4, len(stars))
        return replace(sky, parallax=rng.normal(sky.parallax, errors), parallax_error=errors).get_columns()

    return observe_stars
