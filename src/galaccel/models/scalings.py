"""The centre and scale of a sample in each coordinate, which standardise a model's inputs."""

from dataclasses import dataclass

import numpy as np

from galaccel.coordinates.phase_space import Array, Stars
from galaccel.utils.statistics import compute_robust_std


@dataclass(frozen=True)
class Scalings:
    """Centres and scales in kpc, radians and km/s. Velocities are in the order v_R, v_φ, v_z."""

    R_centre: float
    R_scale: float
    phi_centre: float
    phi_scale: float
    z_centre: float
    z_scale: float
    v_centre: tuple[float, ...]
    v_scale: tuple[float, ...]

    @classmethod
    def from_stars(cls, stars: Stars, midplane: float) -> Scalings:
        """Measure medians and robust standard deviations. The centre in z is `midplane`, in kpc."""
        measured = stars.take(stars.has_velocity)
        velocities = (measured.v_R, measured.v_phi, measured.v_z)
        return cls(
            R_centre=float(np.median(stars.R)),
            R_scale=_compute_scale(stars.R),
            phi_centre=float(np.median(stars.phi)),
            phi_scale=_compute_scale(stars.phi),
            z_centre=float(midplane),
            z_scale=_compute_scale(stars.z),
            v_centre=tuple(float(np.median(v)) for v in velocities),
            v_scale=tuple(_compute_scale(v) for v in velocities),
        )


def _compute_scale(values: Array) -> float:
    """Return the robust standard deviation, or 1 for a constant coordinate."""
    return compute_robust_std(values) or 1.0
