"""An axisymmetric galaxy, its unperturbed distribution function, and backward orbit integration."""

import ctypes
import functools
import platform
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from perturbations import DURATION, R0, Bar, PerturbationTerm, Satellite, Wave
from scipy.interpolate import CubicSpline

from galaccel.coordinates.phase_space import Array, Stars

BLOCK_SIZE = 512  # as in orbits.c
STEP_COUNT = (
    200  # about 23 per vertical oscillation; subtracting the unperturbed disc cancels most step errors
)
FOCAL_DISTANCE_KPC = 3.5  # of the spheroidal coordinates of the third integral
HOLE_RADIUS_KPC = 2.5  # suppresses smaller guiding radii, whose orbits would need shorter steps
L_STEP = 0.1  # kpc km/s, in the table of circular orbits
L_STEP_COUNT = 60_000
# σ_R and σ_z at R0 in km/s, and the scale length in kpc: from young stars to the thick disc.
POPULATIONS = np.array([[18, 7, 3.6], [26, 12, 3.3], [35, 19, 2.9], [45, 28, 2.4], [60, 43, 2.1]])
# Each population's fraction of the column density in a cold and in a hot tracer. Others are interpolated.
POPULATION_MIXTURES = np.array([[0.30, 0.40, 0.22, 0.06, 0.02], [0.02, 0.13, 0.45, 0.29, 0.11]])


@dataclass(frozen=True)
class Galaxy:
    """Three discs (GM, a, b) of Miyamoto & Nagai (1975), and Φ = halo_speed² ln(r² + halo_core²) / 2."""

    discs: Array
    halo_speed: float
    halo_core: float
    dispersion_factor: float  # multiplies every dispersion
    dispersion_scale_length: float  # kpc, of the dispersions' exponential decline

    @staticmethod
    def draw(rng: np.random.Generator) -> Galaxy:
        """Draw a galaxy that resembles the Milky Way."""
        speed, core = rng.uniform(220, 244), rng.uniform(0.8, 3.5)
        # The thin, thick and gas discs' fractions of the radial acceleration at the Sun.
        fractions = rng.uniform([0.34, 0.07, 0.02], [0.46, 0.14, 0.04])
        a = rng.uniform([2.8, 2.2, 5.0], [4.0, 3.0, 7.0])
        b = rng.uniform([0.27, 0.7, 0.09], [0.38, 1.1, 0.14])
        GM = fractions * speed**2 * (R0**2 + (a + b) ** 2) ** 1.5 / R0**2
        halo = speed * float(np.sqrt((1 - fractions.sum()) * (1 + (core / R0) ** 2)))
        return Galaxy(np.c_[GM, a, b], halo, core, rng.uniform(0.9, 1.1), rng.uniform(8, 14))

    def compute_potential(self, R: Array, z: Array) -> Array:
        """Return Φ in km²/s²."""
        discs = sum(GM / np.sqrt(R**2 + (a + np.sqrt(z**2 + b**2)) ** 2) for GM, a, b in self.discs.tolist())
        return self.halo_speed**2 * np.log(R**2 + z**2 + self.halo_core**2) / 2 - discs

    def compute_acceleration(self, R: Array, z: Array, step: float = 1e-4) -> Array:
        """Return (a_R, a_z) along the first axis, by central differences of `step` kpc."""
        radial = self.compute_potential(R - step, z) - self.compute_potential(R + step, z)
        vertical = self.compute_potential(R, z - step) - self.compute_potential(R, z + step)
        return np.array([radial, vertical]) / (2 * step)

    def evaluate_df(self, stars: Stars) -> Array:
        """Return the unperturbed f as (mixture, star).

        Each population is quasi-isothermal (after Binney 2010), with energies in place of actions:

        f ∝ (Ω ν / κ) Σ(R_g) exp(−E_R / σ_R² − E_z / σ_z²) / (σ_R² σ_z²),    E_R = E − E_c(L_z) − E_z.
        """
        indices = (stars.R * stars.v_phi / L_STEP).astype(int).clip(0, L_STEP_COUNT - 1)
        R_g, circular_energy, log_frequencies = self._circular_orbits[:, indices]
        energy = self.compute_potential(stars.R, stars.z) + (stars.v_R**2 + stars.v_phi**2 + stars.v_z**2) / 2
        vertical = self._compute_third_integral(stars, energy) / (1 + (R_g / FOCAL_DISTANCE_KPC) ** 2)
        radial = np.maximum(energy - circular_energy - vertical, 0)
        parameters = POPULATIONS * [self.dispersion_factor, self.dispersion_factor, 1]
        sigma_R, sigma_z, length = parameters.T[..., None].astype(np.float32)
        decline = (R_g - R0) / self.dispersion_scale_length
        exponent = (radial / sigma_R**2 + vertical / sigma_z**2) * np.exp(2 * decline)
        log_f = log_frequencies - (R_g - R0) / length + 4 * decline - exponent - (HOLE_RADIUS_KPC / R_g) ** 2
        return POPULATION_MIXTURES @ (np.exp(log_f) / (sigma_R * sigma_z) ** 2)

    def _compute_third_integral(self, stars: Stars, energy: Array) -> Array:
        """Return v_z² cosh² u / 2 at the plane, in the Stäckel approximation (Binney 2012).

        R = Δ sinh u sin v and z = Δ cosh u cos v, with Δ = `FOCAL_DISTANCE_KPC`.
        """
        R, z = stars.R, stars.z
        far = np.sqrt(R**2 + (z + FOCAL_DISTANCE_KPC) ** 2)
        near = np.sqrt(R**2 + (z - FOCAL_DISTANCE_KPC) ** 2)
        cosh, cos = (far + near) / (2 * FOCAL_DISTANCE_KPC), (far - near) / (2 * FOCAL_DISTANCE_KPC)
        sinh2, sin2 = np.maximum(cosh**2 - 1, 1e-9), np.maximum(1 - cos**2, 1e-9)
        momentum = stars.v_R * np.sqrt(sinh2) * cos - stars.v_z * cosh * np.sqrt(sin2)
        in_plane = self.compute_potential(FOCAL_DISTANCE_KPC * np.sqrt(sinh2), 0 * z)
        potential = (sinh2 + sin2) * self.compute_potential(R, z) - cosh**2 * in_plane
        barrier = (R * stars.v_phi / FOCAL_DISTANCE_KPC) ** 2 / 2 * cos**2 / sin2
        return np.maximum(momentum**2 / 2 + energy * cos**2 + potential + barrier, 0)

    @functools.cached_property
    def _circular_orbits(self) -> Array:
        """R, E and ln(Ω ν / κ) of circular orbits, for each step of L_z."""
        R = np.linspace(0.05, 40, 800)
        height = 0.01
        a_R = self.compute_acceleration(R, 0 * R)[0]
        a_z = self.compute_acceleration(R, height + 0 * R)[1]
        L = R * np.sqrt(-R * a_R)
        frequencies = (-a_R / R) * (-a_z / height) / (np.gradient(L**2, R) / R**3)
        orbits = np.array([R, self.compute_potential(R, 0 * R) - R * a_R / 2, np.log(frequencies) / 2])
        return CubicSpline(L, orbits, axis=1)((np.arange(L_STEP_COUNT) + 0.5) * L_STEP).astype(np.float32)

    def advance_stars(self, stars: Stars, time: float) -> Stars:
        """Advance `stars` by one leapfrog step of `time` in (R, z), at fixed azimuth and L_z."""
        L = stars.R * stars.v_phi
        R, z = stars.R + stars.v_R * time / 2, stars.z + stars.v_z * time / 2
        a_R, a_z = self.compute_acceleration(R, z)
        v_R, v_z = stars.v_R + time * (a_R + L**2 / R**3), stars.v_z + time * a_z
        R, z = R + v_R * time / 2, z + v_z * time / 2
        return Stars(R, stars.phi, z, v_R, L / R, v_z)

    def integrate_backward(self, stars: Stars, terms: list[PerturbationTerm]) -> Stars:
        """Return `stars` as they were `DURATION` ago. Their count must be a multiple of `BLOCK_SIZE`."""
        cos, sin = np.cos(stars.phi), np.sin(stars.phi)
        velocity = [stars.v_R * cos - stars.v_phi * sin, stars.v_R * sin + stars.v_phi * cos, stars.v_z]
        rows = np.array([stars.R * cos, stars.R * sin, stars.z, *velocity], dtype=np.float32)
        blocks = np.ascontiguousarray(rows.reshape(6, -1, BLOCK_SIZE).swapaxes(0, 1))
        galaxy = np.array([*self.discs.ravel(), self.halo_speed, self.halo_core], dtype=np.float32)
        tables = [
            np.array([term for term in terms if isinstance(term, kind)], dtype=np.float32)
            for kind in (Bar, Satellite, Wave)
        ]
        arguments = [value for table in tables for value in (table.ctypes, len(table))]
        _compile_kernel().integrate_backward(
            blocks.ctypes, len(blocks), ctypes.c_float(DURATION), STEP_COUNT, galaxy.ctypes, *arguments
        )
        x, y, z, v_x, v_y, v_z = blocks.swapaxes(0, 1).reshape(6, -1)
        R = np.sqrt(x**2 + y**2)
        return Stars(R, np.arctan2(y, x), z, (x * v_x + y * v_y) / R, (x * v_y - y * v_x) / R, v_z)


@functools.cache
def _compile_kernel() -> ctypes.CDLL:
    flags = ["-O3", "-march=native", "-ffast-math", "-fopenmp-simd", "-fPIC"]
    if platform.machine() == "x86_64":
        flags.append("-mprefer-vector-width=512")
    with tempfile.TemporaryDirectory() as directory:
        object_path, library_path = Path(directory) / "orbits.o", Path(directory) / "orbits.so"
        subprocess.run(
            ["cc", *flags, "-c", Path(__file__).with_name("orbits.c"), "-o", object_path], check=True
        )
        # Link separately, or -ffast-math would change the floating-point mode of the entire process.
        subprocess.run(["cc", "-shared", object_path, "-o", library_path, "-lm"], check=True)
        return ctypes.CDLL(str(library_path))
