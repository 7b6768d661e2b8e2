"""A disc whose density is known exactly, and surveys drawn from it."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

from galaccel.coordinates.phase_space import Frame, Stars
from galaccel.coordinates.volume import Volume
from galaccel.io.settings import SelectionMode
from galaccel.selection.sample import Sample

FRAME = Frame(R0=8.0, z0=0.01)
BOX = Volume(7.0, 9.0, -2.5, 2.5, -0.2, 0.2)
SPHERE = Volume(6.5, 9.5, -1.5, 1.52, max_distance=1.5)


@dataclass(frozen=True)
class Disc:
    """Isothermal populations in Miyamoto-Nagai discs (GM, a, b) and a logarithmic halo."""

    dispersions: tuple = (20.0, 27.0, 35.0)
    fractions: tuple = (0.6, 0.3, 0.1)
    discs: tuple = ((2.9e5, 3.0, 0.28),)
    extra: object = None  # a function of (R, phi, z), added to ln ν

    def compute_potential(self, R, z):
        halo = 140.0**2 / 2 * np.log(R**2 + z**2 + 9)
        return halo - sum(GM / np.sqrt(R**2 + (a + np.sqrt(z**2 + b**2)) ** 2) for GM, a, b in self.discs)

    def log_density(self, R, phi, z):
        potential_difference = (self.compute_potential(R, z) - self.compute_potential(R, 0.0)) * np.exp(
            (R - 8) / 6
        )
        total = sum(
            fraction * np.exp(-(R - 8) / (3.2 - 0.3 * i) - potential_difference / sigma**2)
            for i, (fraction, sigma) in enumerate(zip(self.fractions, self.dispersions, strict=True))
        )
        return np.log(total) + (self.extra(R, phi, z) if self.extra else 0)

    def draw_sample(self, star_count, seed, volume=BOX, selection="complete", completeness=None):
        """Draw stars by rejection from a Laplace distribution in z."""
        rng = np.random.default_rng(seed)
        max_phi = np.pi if volume.max_distance is None else np.arcsin(volume.max_distance / FRAME.R_sun)
        height = max(self.dispersions) / 50
        chunks = []
        max_ratio = None
        while sum(chunk.shape[1] for chunk in chunks) < star_count:
            R = rng.uniform(volume.R_min, volume.R_max, 50_000)
            phi = rng.uniform(max(volume.phi_min, -max_phi), min(volume.phi_max, max_phi), len(R))
            z = rng.laplace(0, height, len(R))
            S = completeness(R, phi, z) if completeness else np.ones_like(R)
            ratio = R * S * np.exp(self.log_density(R, phi, z) + np.abs(z) / height)
            ratio *= volume.contains(R, phi, z, FRAME)
            max_ratio = max_ratio or 1.1 * ratio.max()
            chunks.append(np.stack([R, phi, z, S])[:, rng.uniform(0, max_ratio, len(R)) < ratio])
        R, phi, z, S = np.hstack(chunks)[:, :star_count]
        stars = Stars(R, phi, z, *np.zeros((3, star_count)))
        sample = Sample.from_stars(stars, FRAME, volume)
        return replace(
            sample, selection=SelectionMode(selection), completeness=S if selection == "column" else None
        )


@pytest.fixture(scope="session")
def disc():
    return Disc()


@pytest.fixture(scope="session")
def box():
    return BOX


@pytest.fixture(scope="session")
def sphere():
    return SPHERE


@pytest.fixture(scope="session")
def completeness_laws():
    """Completeness as a function of (R, phi, z), by name."""

    def compute_dust_patch(R, phi, z):
        distance = FRAME.compute_distance(R, phi, z)
        toward_l_60 = (0.5 * (FRAME.R_sun - R * np.cos(phi)) + 0.866 * R * np.sin(phi)) / distance
        return 1 - 0.3 * (toward_l_60 > 0.866) * (distance > 0.2)

    def from_distance_law(law):
        return lambda R, phi, z: law(FRAME.compute_distance(R, phi, z))

    return {
        "none": from_distance_law(np.ones_like),
        "exponential": from_distance_law(lambda d: np.exp(-d)),
        "gaussian": from_distance_law(lambda d: np.exp(-(d**2) / 2)),
        "logistic": from_distance_law(lambda d: 1 / (1 + np.exp((d - 0.9) / 0.15))),
        "magnitude": from_distance_law(lambda d: np.minimum(1, (d / 0.6) ** -1.8)),
        "dust": compute_dust_patch,
    }
