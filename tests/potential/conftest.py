"""An analytic galaxy that is not a sum of basis discs, and noisy measurements of its accelerations."""

import numpy as np
import pytest

from galaccel.potential.basis import G
from galaccel.potential.fit import MeasuredField, fit_potential


class Galaxy:
    """A Miyamoto-Nagai disc in a logarithmic halo, with R0 = 8 kpc."""

    def compute_acceleration(self, R, z):
        s = np.hypot(z, 0.25)
        disc = G * 6e10 / (R**2 + (3 + s) ** 2) ** 1.5
        halo = 180**2 / (R**2 + z**2 + 25)
        return np.stack([-R * (disc + halo), -z * (disc * (3 + s) / s + halo)], axis=-1)

    def compute_density(self, R, z, step=1e-4):
        a = self.compute_acceleration
        radial = ((R + step) * a(R + step, z)[..., 0] - (R - step) * a(R - step, z)[..., 0]) / R
        vertical = a(R, z + step)[..., 1] - a(R, z - step)[..., 1]
        return -(radial + vertical) / (2 * step) / (4 * np.pi * G * 1e9)

    def compute_halo_density(self, R, z):
        return 180**2 * (R**2 + z**2 + 75) / (R**2 + z**2 + 25) ** 2 / (4 * np.pi * G * 1e9)

    def compute_v_circ(self, R):
        return np.sqrt(-R * self.compute_acceleration(R, 0.0)[..., 0])

    def compute_surface_density(self, R, height):
        z = np.linspace(-height, height, 1001)
        return 1e3 * np.trapezoid(self.compute_density(R, z), z)

    def measure(self, seed=0, member_count=10, max_height=1.8, midplane=0.0, noise=1.0, radii=(7.2, 8.8)):
        """Simulate a bootstrap: the members share one draw of smooth noise, and each adds another."""
        heights = np.sinh(np.linspace(-1, 1, 31) * np.arcsinh(max_height / 0.3)) * 0.3
        R, z = (axis.ravel() for axis in np.meshgrid(np.linspace(*radii, 7), heights, indexing="ij"))
        rng = np.random.default_rng(seed)
        stars = np.exp(-np.abs(z) / 0.4)
        phase = np.c_[R, np.arcsinh(z / 0.4)] @ (rng.normal(size=(2, 60)) * [[1.5], [3.0]])
        waves = np.c_[np.cos(phase), np.sin(phase)] / np.sqrt(60)
        errors = noise * waves @ rng.normal(size=(member_count + 1, 120, 2)) * [20, 6] / stars[:, None] ** 0.4
        return MeasuredField(R, z, self.compute_acceleration(R, z - midplane) + errors[0] + errors[1:], stars)


@pytest.fixture(scope="session")
def galaxy():
    return Galaxy()


@pytest.fixture(scope="session")
def potential(galaxy):
    return fit_potential(galaxy.measure(), 8.0)
