"""For each baseline, a galaxy that meets its assumptions exactly, and surveys of it."""

from dataclasses import replace

import numpy as np
import pytest

from galaccel.coordinates.phase_space import Frame, Stars
from galaccel.coordinates.volume import Volume
from galaccel.estimators.registry import BASELINES
from galaccel.selection.sample import Sample

FRAME = Frame(R0=8.3, z0=0.02)
STEP = 1e-5  # kpc, for numerical derivatives


class JeansGalaxy:
    def __init__(self):
        self.parameters = {
            "h": 0.6,
            "inverse_d_nu": 0.4,
            "sigma_z0_squared": 400,
            "inverse_d_sigma_z": 0.25,
            "alpha": 250,
            "sigma_R0_squared": 1600,
            "inverse_d_sigma_R": 0.15,
            "beta": 900,
        }

    def compute_density(self, R, z):
        return np.exp(-0.4 * (R - FRAME.R0)) / np.cosh(z / 0.6) ** 2

    def compute_variances(self, R, z):
        x = R - FRAME.R0
        return 1600 * np.exp(-0.15 * x) + 900 * abs(z), 400 * np.exp(-0.25 * x) + 250 * abs(z)

    def draw_velocities(self, R, z, rng):
        return [rng.normal(0, np.sqrt(variance)) for variance in self.compute_variances(R, z)]

    def a_z(self, z):
        def compute_pressure(R, z):
            return self.compute_density(R, z) * self.compute_variances(R, z)[1]

        def compute_shear(R, z):
            radial, vertical = self.compute_variances(R, z)
            return R * self.compute_density(R, z) * R * z * (radial - vertical) / (R**2 - z**2)

        R = FRAME.R0
        force = (
            compute_pressure(R, z + STEP)
            - compute_pressure(R, z - STEP)
            + (compute_shear(R + STEP, z) - compute_shear(R - STEP, z)) / R
        )
        return force / (2 * STEP * self.compute_density(R, z))


class SlabGalaxy:
    rho, sigma, c = (0.04, 0.03, 0.04, 0.01), np.array([9.0, 20.0, 42.0]), np.array([0.5, 0.35, 0.15])

    def __init__(self):
        names = ["rho_1", "rho_2", "rho_3", "rho_4", "sigma_1", "sigma_2", "sigma_3", "c_1", "c_2"]
        self.parameters = dict(zip(names, [*self.rho, *self.sigma, *self.c[:2]], strict=True))

    def compute_potential(self, z):
        pc = 1000 * z
        discs = sum(
            rho * h**2 * np.log(np.cosh(pc / h)) for rho, h in zip(self.rho[:3], (40, 100, 300), strict=True)
        )
        return 4 * np.pi * 4.30092e-3 * (discs + self.rho[3] * pc**2 / 2)

    def compute_populations(self, z):
        return self.c * np.exp(-self.compute_potential(z)[..., None] / self.sigma**2)

    def compute_density(self, R, z):
        return self.compute_populations(z).sum(axis=-1)

    def draw_velocities(self, R, z, rng):
        cumulative = self.compute_populations(z).cumsum(axis=1)
        population = (cumulative < cumulative[:, -1:] * rng.random((len(z), 1))).sum(axis=1)
        return rng.normal(0, 35, len(z)), rng.normal(0, self.sigma[population])

    def a_z(self, z):
        return (self.compute_potential(z - STEP) - self.compute_potential(z + STEP)) / (2 * STEP)


GALAXIES = {"jeans": JeansGalaxy(), "vertical_df": SlabGalaxy()}


@pytest.fixture(params=BASELINES)
def name(request):
    return request.param


@pytest.fixture
def galaxy(name):
    return GALAXIES[name]


def draw_survey(galaxy, size, completeness=None, velocity_fraction=None, seed=0, **limits):
    """Draw `size` stars in a box about the Sun, of which `limits` and `completeness` then remove some."""
    rng = np.random.default_rng(seed)
    volume = replace(Volume(7.3, 9.3, -2.2, 2.2, -0.16, 0.16), **limits)
    R, z = (
        np.linspace(*edges, 2 * cells + 1)[1::2]
        for edges, cells in (((volume.R_min, volume.R_max), 200), ((volume.z_min, volume.z_max), 2000))
    )
    weight = R[:, None] * galaxy.compute_density(R[:, None], z)
    rows, columns = np.divmod(rng.choice(weight.size, size, p=weight.ravel() / weight.sum()), len(z))
    R, z = (
        grid[i] + (grid[1] - grid[0]) * rng.uniform(-0.5, 0.5, size) for grid, i in ((R, rows), (z, columns))
    )
    phi = rng.uniform(volume.phi_min, volume.phi_max, size)
    v_R, v_z = galaxy.draw_velocities(R, z, rng)
    velocities = np.array([v_R, np.full(size, 220.0), v_z])
    if velocity_fraction:
        velocities[:, rng.random(size) > velocity_fraction(z)] = np.nan
    stars = Stars(R, phi, z, *velocities)
    if completeness:
        stars = stars.take(rng.random(size) < completeness(FRAME.compute_distance(R, phi, z)))
    return Sample.from_stars(stars, FRAME, volume)


@pytest.fixture
def survey():
    return draw_survey
