"""The interface of every estimator: its input, its one method, and the acceleration field that it returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Protocol, runtime_checkable

import numpy as np

from galaccel.coordinates.phase_space import Array, Distribution
from galaccel.density.plan import DensityPlan
from galaccel.errors import UserError
from galaccel.estimators.boltzmann import SolverAssumptions
from galaccel.potential.ensemble import EnsemblePotential
from galaccel.selection.luminosity import LuminosityRange
from galaccel.selection.sample import Sample
from galaccel.utils.statistics import Interval, compute_interval

COMPONENTS = ("a_R", "a_z", "a_phi")


@dataclass(frozen=True)
class AccelerationField:
    """Accelerations in km²/s²/kpc. The components are a_R and a_z, and without axisymmetry also a_φ.

    Attributes
    ----------
    R, z, phi : (position,), in kpc and radians
    centre : (position, component)
        The best estimate.
    members : (member, position, component)
        One estimate for each member or each draw of the noise. Their scatter is the statistical error.
    selection_free : (member, position, component)
        The same without the density's gradient. An estimator with no such solution repeats `members`.
    """

    R: Array
    z: Array
    phi: Array
    centre: Array
    members: Array
    selection_free: Array

    @staticmethod
    def from_members(R: Array, z: Array, phi: Array, members: Array) -> AccelerationField:
        """Build a field whose best estimate is the mean of `members` (member, position, component)."""
        return AccelerationField(R, z, phi, members.mean(0), members, members)

    @property
    def components(self) -> tuple[str, ...]:
        return COMPONENTS[: self.centre.shape[-1]]

    def take(self, rows: Array) -> AccelerationField:
        """Select positions by index or by mask."""
        values = self.centre[rows], self.members[:, rows], self.selection_free[:, rows]
        return AccelerationField(self.R[rows], self.z[rows], self.phi[rows], *values)

    def join(self, other: AccelerationField) -> AccelerationField:
        """Append the positions of `other`."""
        positions = np.r_[self.R, other.R], np.r_[self.z, other.z], np.r_[self.phi, other.phi]
        members = np.hstack([self.members, other.members])
        selection_free = np.hstack([self.selection_free, other.selection_free])
        return AccelerationField(*positions, np.vstack([self.centre, other.centre]), members, selection_free)

    def get_member_values(self, component: str) -> Array:
        """Return one of `COMPONENTS` as (member, position)."""
        return self.members[..., COMPONENTS.index(component)]

    def get_interval(self, component: str) -> Interval:
        """Return the best estimate of one of `COMPONENTS`, with its 68% statistical interval."""
        index = COMPONENTS.index(component)
        return compute_interval(self.members[..., index], self.centre[:, index])


@dataclass(frozen=True)
class Tracer:
    """The prepared stars of one population, the plan for fitting their density, and their limits in W."""

    sample: Sample
    density: DensityPlan
    luminosity: LuminosityRange | None = None


def _raise_stars_unavailable() -> Tracer:
    raise UserError("EstimatorInput.load_tracer is not set. Open the run with galaccel.load_ensemble.")


@dataclass(frozen=True)
class EstimatorInput:
    """What a run holds for one tracer.

    Attributes
    ----------
    distributions
        Each member's learned f, with the methods `log_f` and `gradients`.
    assumptions
        The symmetry, the pattern speed and the excluded velocities.
    uses_counts
        False if the selection is unknown, so that the spatial gradient of the density is not usable.
    moment_potential
        The fit to the moments of all the tracers' stars. None in a run of format 1.
    load_tracer
        Loads the stars from the cache, or else from the run's catalogue.
    """

    distributions: Sequence[Distribution] = ()
    assumptions: SolverAssumptions = field(default_factory=SolverAssumptions)
    uses_counts: bool = True
    moment_potential: EnsemblePotential | None = None
    load_tracer: Callable[[], Tracer] = _raise_stars_unavailable


@runtime_checkable
class Estimator(Protocol):
    """A way to get accelerations. Any object with this method is one, with no need to subclass."""

    def estimate_field(self, data: EstimatorInput, R: Array, z: Array, phi: Array) -> AccelerationField:
        """Estimate the field from one tracer, at positions of shape (position,) in kpc and radians.

        It is called for each tracer, and again for new positions, so the result must be deterministic. A
        field with one row for each of `data.distributions` is assumed to be derived from them, in order.
        """
