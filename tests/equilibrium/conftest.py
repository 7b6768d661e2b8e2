"""A toy disc whose vertical motion is separable, so that its equilibrium and its orbits are known exactly."""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from galaccel.coordinates.phase_space import Frame, Gradients, Stars
from galaccel.coordinates.volume import Volume
from galaccel.equilibrium.kinematics import bin_kinematics
from galaccel.equilibrium.spiral import VerticalPotential
from galaccel.estimators.field import AccelerationField
from galaccel.estimators.grid import EvaluationGrid
from galaccel.selection.sample import Sample

# The simulation scripts import one another by name.
sys.path.insert(0, str(Path(__file__).parents[2] / "simulations"))

V_C = 220.0
SIGMA_Z = 20.0
OMEGA = 25.0


class ToyDisc:
    potential = VerticalPotential(1900.0, 0.35)

    def compute_a_z(self, z, potential=None):
        potential = potential or self.potential
        return -potential.K * z / np.hypot(z, potential.h)

    def draw_stars(self, count, seed=0):
        rng = np.random.default_rng(seed)
        heights = np.linspace(-3, 3, 6001)
        cdf = np.cumsum(np.exp(-self.potential.evaluate(heights) / SIGMA_Z**2))
        z = np.interp(rng.uniform(0, cdf[-1], count), cdf, heights)
        velocities = rng.normal([0, 210, 0], [35, 25, SIGMA_Z], (count, 3)).T
        return Stars(rng.uniform(7, 9, count), np.zeros(count), z, *velocities)

    def apply_kick(self, stars, time, v_z=20.0, fraction=0.1):
        """`time` is in kpc/(km/s), which is 978 Myr."""
        rows = slice(int(fraction * len(stars)))
        z, speed = stars.z.copy(), stars.v_z.copy()
        step = 0.002
        speed[rows] += v_z
        for _ in range(round(time / step)):
            z[rows] += speed[rows] * step / 2
            speed[rows] += self.compute_a_z(z[rows]) * step
            z[rows] += speed[rows] * step / 2
        return replace(stars, z=z, v_z=speed)

    def bin_stars(self, stars, midplane=0.0, masks=()):
        sample = Sample.from_stars(stars, Frame(), Volume(7, 9, -4, 4))
        return bin_kinematics([replace(sample, velocity_masks=masks)], midplane)

    def make_grid(self):
        R, z = np.linspace(7, 9, 11), np.linspace(-1.2, 1.2, 49)
        counts = np.exp(-self.potential.evaluate(z) / SIGMA_Z**2) * np.ones((len(R), 1))
        return EvaluationGrid(R, z, np.ones(counts.shape, bool), counts)

    def make_field(self, extra=lambda R, z: (0 * R, 0 * z), midplane=0.0, member_count=20, noise=2.0):
        grid = self.make_grid()
        a = np.stack([-(V_C**2) / grid.R, self.compute_a_z(grid.z - midplane)], axis=-1)
        a += np.stack(extra(grid.R, grid.z), axis=-1)
        member_fields = a + np.random.default_rng(1).normal(0, noise, (member_count, *a.shape))
        return AccelerationField(
            grid.R, grid.z, grid.phi, member_fields.mean(0), member_fields, member_fields
        )

    def make_distribution(self, hot_gravity=1.0):
        return TwoIsothermals(self.potential, hot_gravity)


class TwoIsothermals:
    """Σ exp(−(E − ΩL_z)/σ²), steady unless the hot stars feel `hot_gravity` times the vertical force."""

    def __init__(self, potential, hot_gravity):
        self.potential = potential
        self.populations = [(15.0, 1.0), (30.0, hot_gravity)]

    def log_f(self, points):
        R, z, v_R, v_phi, v_z = points.R, points.z, points.v_R, points.v_phi, points.v_z
        planar = (v_R**2 + v_phi**2) / 2 + V_C**2 * np.log(R / 8) - OMEGA * R * v_phi + (8 * OMEGA) ** 2 / 2
        return np.logaddexp.reduce(
            [
                -planar / 30.0**2 - (v_z**2 / 2 + gravity * self.potential.evaluate(z)) / sigma**2
                for sigma, gravity in self.populations
            ]
        )

    def gradients(self, points):
        def differentiate(name, step=1e-5):
            ahead, behind = (replace(points, **{name: getattr(points, name) + s}) for s in (step, -step))
            return (self.log_f(ahead) - self.log_f(behind)) / (2 * step)

        return Gradients(self.log_f(points), *map(differentiate, vars(points)))


@pytest.fixture(scope="session")
def disc():
    return ToyDisc()


@pytest.fixture(scope="session")
def steady_stars(disc):
    return disc.draw_stars(100_000)


@pytest.fixture(scope="session")
def steady_kinematics(disc, steady_stars):
    return disc.bin_stars(steady_stars)
