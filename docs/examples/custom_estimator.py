"""An estimator of your own: the Jeans equations, evaluated on each member's learned distribution."""

import numpy as np

from galaccel.estimators.boltzmann import build_quadrature, compute_streaming_term, stack_velocity_gradient
from galaccel.estimators.field import AccelerationField


class FlowJeansEstimator:
    """Solves Σⱼ aⱼ ⟨vₖ ∂ln f/∂vⱼ⟩ = −⟨vₖ s⟩ for k = R, z, in an axisymmetric run."""

    def __init__(self, node_count=8):
        self.node_count = node_count

    def estimate_field(self, data, R, z, phi):
        """Return one tracer's accelerations. `data` is an `EstimatorInput`, and R and z are in kpc."""
        quadrature = build_quadrature(data.distributions[0], R, phi, z, [self.node_count] * 3)
        points = quadrature.points
        velocities = np.stack([points.v_R, points.v_z], axis=1)  # (position, k, node)
        members = []
        for f in data.distributions:
            dg = f.gradients(points)
            weighted = velocities * quadrature.compute_weights(dg.g)[:, None]
            matrix = weighted @ stack_velocity_gradient(dg, axisymmetric=True)
            target = -weighted @ compute_streaming_term(points, dg)[..., None]
            members.append(np.linalg.solve(matrix, target)[..., 0])
        return AccelerationField.from_members(R, z, phi, np.array(members))  # (member, position, [a_R, a_z])
