"""Astrometric coordinates, and the transforms between them and Galactocentric ones."""

import math
from dataclasses import dataclass, fields, replace

import numpy as np

from galaccel.coordinates.phase_space import Array, Frame, Stars
from galaccel.utils.statistics import iter_slices

KM_S_PER_AU_YEAR = 4.740470463533348  # 1 au per Julian year: mas/yr at 1 kpc, in km/s
# Degrees, ICRS: the Galactic centre (Reid & Brunthaler 2004) and the roll that levels the disc, as in
# astropy's `Galactocentric`.
CENTRE_RA_DEG, CENTRE_DEC_DEG, DISC_ROLL_DEG = 266.4051, -28.936175, 58.5986320306
# Degrees, ICRS: the north Galactic pole and the longitude of the celestial pole, as in astropy's `Galactic`.
POLE_RA_DEG, POLE_DEC_DEG, NCP_LONGITUDE_DEG = 192.8594779, 27.1282524, 122.9319253
MIN_PARALLAX_MAS = 0.01  # a smaller draw is clipped to 100 kpc, outside every survey volume
TRANSFORM_CHUNK_SIZE = 1 << 15  # rows at a time, so that the temporaries stay in the processor's cache


@dataclass(frozen=True)
class Sky:
    """ICRS coordinates in degrees, mas, mas/yr (pmra includes cos δ) and km/s. NaN is a missing velocity."""

    ra: Array
    dec: Array
    parallax: Array
    pmra: Array
    pmdec: Array
    radial_velocity: Array
    parallax_error: Array | None = None
    pmra_error: Array | None = None
    pmdec_error: Array | None = None
    radial_velocity_error: Array | None = None
    parallax_pmra_corr: Array | None = None
    parallax_pmdec_corr: Array | None = None
    pmra_pmdec_corr: Array | None = None

    def __len__(self) -> int:
        return len(self.ra)

    def get_columns(self) -> dict[str, Array]:
        """Return the columns that are not None, by name."""
        return {f.name: column for f in fields(self) if (column := getattr(self, f.name)) is not None}

    def take(self, indices: Array | slice) -> Sky:
        """Select stars by a mask, integer indices or a slice."""
        return Sky(**{name: column[indices] for name, column in self.get_columns().items()})

    @property
    def has_errors(self) -> bool:
        return any(name.endswith("_error") for name in self.get_columns())


class SkyStars(Stars):
    """The stars of an entire catalogue. To save memory, the velocities are computed on first access."""

    sky: Sky
    frame: Frame

    def __init__(self, sky: Sky, frame: Frame) -> None:
        coordinates = Sky(*(getattr(sky, f.name) for f in fields(sky) if f.default is not None))
        R, phi, z = (np.empty_like(sky.ra) for _ in range(3))
        for rows in iter_slices(len(sky), TRANSFORM_CHUNK_SIZE):
            chunk = to_galactocentric(coordinates.take(rows), frame)
            R[rows], phi[rows], z[rows] = chunk.R, chunk.phi, chunk.z
        vars(self).update(R=R, phi=phi, z=z, sky=coordinates, frame=frame)

    def __getattr__(self, name: str) -> Array:
        if name not in ("v_R", "v_phi", "v_z"):
            raise AttributeError(name)
        stars = self.take(slice(None))
        vars(self).update(v_R=stars.v_R, v_phi=stars.v_phi, v_z=stars.v_z)
        return vars(self)[name]

    def take(self, indices: Array | slice) -> Stars:
        return to_galactocentric(self.sky.take(indices), self.frame)

    @property
    def has_velocity(self) -> Array:
        return np.isfinite(self.sky.radial_velocity)


def to_galactocentric(sky: Sky, frame: Frame) -> Stars:
    """Transform to `frame`, with distance = 1 / parallax. It computes in the input's dtype, into float64."""
    rotation = _build_icrs_to_galactocentric_matrix(frame).astype(np.result_type(sky.ra, np.float32))
    R, phi, z, v_R, v_phi, v_z = (np.empty(len(sky)) for _ in range(6))
    for rows in iter_slices(len(sky), TRANSFORM_CHUNK_SIZE):
        outward, east, north = compute_unit_vectors(sky.ra[rows], sky.dec[rows])
        distance = 1 / sky.parallax[rows]
        tangential = KM_S_PER_AU_YEAR * distance * (sky.pmra[rows] * east + sky.pmdec[rows] * north)
        x, y, height = rotation @ (distance * outward)
        v_x, v_y, v_up = rotation @ (sky.radial_velocity[rows] * outward + tangential)
        x, v_x, v_y = x - frame.R_sun, v_x + frame.v_sun[0], v_y + frame.v_sun[1]
        radius = np.sqrt(x * x + y * y)
        R[rows], phi[rows], z[rows] = radius, np.arctan2(y, -x), height + frame.z0
        v_R[rows], v_phi[rows] = (x * v_x + y * v_y) / radius, (y * v_x - x * v_y) / radius
        v_z[rows] = v_up + frame.v_sun[2]
    return Stars(R, phi, z, v_R, v_phi, v_z)


def to_sky(stars: Stars, frame: Frame) -> Sky:
    """Invert `to_galactocentric`. The result has no error columns."""
    rotation = _build_icrs_to_galactocentric_matrix(frame).T
    cos, sin = np.cos(stars.phi), np.sin(stars.phi)
    position = rotation @ np.stack([frame.R_sun - stars.R * cos, stars.R * sin, stars.z - frame.z0])
    velocity = np.stack([stars.v_phi * sin - stars.v_R * cos, stars.v_phi * cos + stars.v_R * sin, stars.v_z])
    velocity = rotation @ (velocity - np.array(frame.v_sun)[:, None])
    parallax = 1 / np.linalg.norm(position, axis=0)
    ra, dec = _compute_angles(position)
    v_radial, v_east, v_north = ((velocity * axis).sum(axis=0) for axis in compute_unit_vectors(ra, dec))
    pmra, pmdec = v_east * parallax / KM_S_PER_AU_YEAR, v_north * parallax / KM_S_PER_AU_YEAR
    return Sky(ra, dec, parallax, pmra, pmdec, v_radial)


def convert_galactic_to_icrs(l: Array, b: Array) -> tuple[Array, Array, Array, Array]:
    """Return ra and dec in degrees, and the cos and sin of the rotation pmra = cos·pml + sin·pmb."""
    ra, dec, cos, sin = (np.empty(len(l)) for _ in range(4))
    for rows in iter_slices(len(l), TRANSFORM_CHUNK_SIZE):
        outward, along_l, along_b = (ICRS_TO_GALACTIC.T @ v for v in compute_unit_vectors(l[rows], b[rows]))
        ra[rows], dec[rows] = _compute_angles(outward)
        east = compute_unit_vectors(ra[rows], dec[rows])[1]
        cos[rows], sin[rows] = (east * along_l).sum(axis=0), (east * along_b).sum(axis=0)
    return ra, dec, cos, sin


def convert_icrs_to_galactic(ra: Array, dec: Array) -> tuple[Array, Array]:
    """Return l and b, in degrees like ra and dec."""
    return _compute_angles(ICRS_TO_GALACTIC @ compute_unit_vectors(ra, dec)[0])


def build_galactic_to_galactocentric_matrix(frame: Frame) -> Array:
    """Build the small rotation from the axes of l and b to the disc's, due to the Sun's height."""
    return _build_icrs_to_galactocentric_matrix(frame) @ ICRS_TO_GALACTIC.T


def draw_measurement_errors(sky: Sky, rng: np.random.Generator) -> Sky:
    """Add one draw of the Gaussian errors, using the Cholesky factor of each star's correlation matrix."""
    noise_1, noise_2, noise_3, noise_4 = rng.standard_normal((4, len(sky)), dtype=np.float32)
    correlations = (sky.parallax_pmra_corr, sky.parallax_pmdec_corr, sky.pmra_pmdec_corr)
    if any(correlation is not None for correlation in correlations):
        r12, r13, r23 = (np.zeros_like(noise_1) if c is None else c for c in correlations)
        l22 = np.sqrt(np.maximum(1 - r12**2, 1e-12))
        # Rounded correlations can be slightly impossible; clipping preserves the variance.
        max_l32 = np.sqrt(1 - r13**2)
        l32 = np.clip((r23 - r12 * r13) / l22, -max_l32, max_l32)
        noise_3 = r13 * noise_1 + l32 * noise_2 + np.sqrt(max_l32**2 - l32**2) * noise_3
        noise_2 = r12 * noise_1 + l22 * noise_2

    def perturb(value: Array, error: Array | None, noise: Array) -> Array:
        return value if error is None else value + error * noise

    return replace(
        sky,
        parallax=np.maximum(perturb(sky.parallax, sky.parallax_error, noise_1), MIN_PARALLAX_MAS),
        pmra=perturb(sky.pmra, sky.pmra_error, noise_2),
        pmdec=perturb(sky.pmdec, sky.pmdec_error, noise_3),
        radial_velocity=perturb(sky.radial_velocity, sky.radial_velocity_error, noise_4),
    )


def compute_unit_vectors(longitude: Array, latitude: Array) -> tuple[Array, Array, Array]:
    """Return the unit vectors outward, east and north, each of shape (3, N), for angles in degrees."""
    longitude, latitude = longitude * (math.pi / 180), latitude * (math.pi / 180)
    cos_l, sin_l, cos_b, sin_b = np.cos(longitude), np.sin(longitude), np.cos(latitude), np.sin(latitude)
    return (
        np.stack([cos_b * cos_l, cos_b * sin_l, sin_b]),
        np.stack([-sin_l, cos_l, np.zeros_like(cos_l)]),
        np.stack([-sin_b * cos_l, -sin_b * sin_l, cos_b]),
    )


def _compute_angles(vector: Array) -> tuple[Array, Array]:
    x, y, z = vector
    return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


def _compose_rotations(*rotations: tuple[int, float]) -> Array:
    """Multiply the matrices that rotate the coordinate axes, each given as (axis index, degrees)."""
    product = np.eye(3)
    for axis, degrees in rotations:
        i, j = (axis + 1) % 3, (axis + 2) % 3
        matrix = np.eye(3)
        matrix[i, i] = matrix[j, j] = math.cos(math.radians(degrees))
        matrix[i, j] = math.sin(math.radians(degrees))
        matrix[j, i] = -matrix[i, j]
        product = product @ matrix
    return product


def _build_icrs_to_galactocentric_matrix(frame: Frame) -> Array:
    """Build the rotation to axes with x from the Sun toward the centre, y along the rotation and z north."""
    tilt = math.degrees(math.asin(frame.z0 / frame.R0))
    return _compose_rotations((1, -tilt), (0, DISC_ROLL_DEG), (1, -CENTRE_DEC_DEG), (2, CENTRE_RA_DEG))


ICRS_TO_GALACTIC = _compose_rotations((2, 180 - NCP_LONGITUDE_DEG), (1, 90 - POLE_DEC_DEG), (2, POLE_RA_DEG))
