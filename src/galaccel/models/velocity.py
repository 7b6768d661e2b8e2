"""The conditional flow p(v | x) of the factorised models, with its context and the tilt of its axes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from galaccel.models.base import PhaseSpaceModel
from galaccel.models.fused import PackedFlow, impute_velocities
from galaccel.models.maf import ConditionalFlow, FlowShape
from galaccel.models.optim import Schedule, Soap
from galaccel.models.region import RejectionSampler
from galaccel.models.scalings import Scalings
from galaccel.models.settings import ModelSettings
from galaccel.models.training_set import StarDraw, TrainingSet

LINEAR_RANGE_SIGMA = 8.0  # beyond this a term grows logarithmically, so outliers have little leverage
PERIODIC_PHI_SCALE_RAD = 0.7  # a sample wider than this in φ gets periodic terms
TILT_TERM_COUNT = 4
NEWTON_STEP_COUNT = 2  # the equations for the tilt are nearly linear in θ
SOFTENING = 8.0  # in dispersions squared: velocities beyond this are down-weighted
MIN_RESPONSE = 0.3  # regularises the tilt of a nearly round ellipsoid, which is ill-defined

# Stored weights depend on the numbers in the next two functions. They only set each term's size to about a
# quarter and its mean to about zero, so that one learning rate suits them all.


def _scale_position(R: Tensor, z: Tensor, scalings: Scalings) -> tuple[Tensor, Tensor, Tensor]:
    """Return (radial, odd, even) for `R` and `z` in kpc. With the robust standard deviations s_R and s_z,

    radial = (R − R₀) / 4 s_R,  odd = h / 4,  even = (√(1 + h²) − 1.4) / 4,  where h = (z − z₀) / s_z.
    """
    radial = _compress_offset(R - scalings.R_centre, scalings.R_scale) / 4
    height = _compress_offset(z - scalings.z_centre, scalings.z_scale)
    return radial, height / 4, ((1 + height**2).sqrt() - 1.4) / 4


def _compute_context_terms(
    R: Tensor, phi: Tensor, z: Tensor, scalings: Scalings, settings: ModelSettings
) -> list[Tensor]:
    """Return the functions of position that the flow is conditioned on, each with shape (stars,).

    All enter the MAF's base linearly, and the first few also enter its networks. Every degree of freedom in z
    adds noise to the acceleration. So the networks receive only R, the distance from the plane and one term
    in φ, and a north-south difference enters linearly, unless `fine_structure` is set.
    """
    radial, odd, even = _scale_position(R, z, scalings)
    terms = [radial, even]
    if not settings.axisymmetric and scalings.phi_scale > PERIODIC_PHI_SCALE_RAD:
        waves = [wave(m * (phi - scalings.phi_centre)) / 2 for m in (1, 2) for wave in (torch.sin, torch.cos)]
        terms += [*waves, *(wave * radial for wave in waves)]
    elif not settings.axisymmetric:
        azimuth = _compress_offset(phi - scalings.phi_centre, scalings.phi_scale) / 4
        terms += [azimuth, 2 * azimuth**2, 2 * azimuth * radial, 2 * azimuth * even]
    terms += [odd, 2 * radial * even, 2 * radial**2]

    # The polynomials Tₙ(tanh(0.6 asinh h)) resolve a thin disc. n is even unless `fine_structure` is set.
    x = torch.tanh(0.6 * _compute_asinh(4 * odd))
    x = x if settings.fine_structure else 2 * x**2 - 1
    chebyshev = [torch.ones_like(x), x]
    while len(chebyshev) <= settings.context_terms:
        chebyshev.append(2 * x * chebyshev[-1] - chebyshev[-2])
    return terms + [0.3 * polynomial for polynomial in chebyshev[1:]]


def _compress_offset(offset: Tensor, scale: float) -> Tensor:
    """Return L asinh(offset / (L scale)), which is offset / scale well within L = `LINEAR_RANGE_SIGMA`."""
    return LINEAR_RANGE_SIGMA * _compute_asinh(offset / (LINEAR_RANGE_SIGMA * scale))


def _compute_asinh(x: Tensor) -> Tensor:
    """Compute asinh from vectorised functions, since torch.asinh is scalar on a CPU."""
    sign = torch.ones_like(x).copysign(x.detach())
    return sign * (sign * x + (1 + x * x).sqrt()).log()


class Tilt(nn.Module):
    """The tilt of the velocity ellipsoid, which is removed before the flow.

    At 1 kpc from the plane the tilt carries a fifth of a_R. An MAF learns a rotation slowly and noisily,
    while a few moments of the stars give it directly. The angle is θ(x) = Σₖ cₖ bₖ(x), and the cₖ solve

        Σ_stars w bₖ(x) ρ(u₁) ρ(u₂) = 0,    ρ(u) = u / (1 + u² / SOFTENING),

    where u₁ and u₂ are the velocities along and across the tilted axis, in the sample's dispersions.
    """

    coefficients: Tensor

    def __init__(self, scalings: Scalings) -> None:
        super().__init__()
        self.scalings = scalings
        self.register_buffer("coefficients", torch.zeros(TILT_TERM_COUNT))

    def forward(self, R: Tensor, z: Tensor) -> Tensor:
        """Return the angle in radians from the R axis toward the z axis, at `R` and `z` in kpc."""
        return self.coefficients.to(R) @ self._evaluate_basis(R, z)

    def fit(self, draws: Sequence[StarDraw]) -> None:
        """Rotate the axes until the two velocities are uncorrelated along every basis function."""
        for _ in range(NEWTON_STEP_COUNT):
            sums = zip(*map(self._compute_newton_sums, draws), strict=True)
            correlation, response, overlap = (torch.stack(by_draw).sum(0) for by_draw in sums)
            mean = response[0, 0] / overlap[0, 0]
            response = response + overlap * (MIN_RESPONSE - mean.abs()).clamp(min=0).copysign(mean)
            # Not lstsq: its default driver is not bitwise reproducible.
            self.coefficients -= torch.linalg.pinv(response) @ correlation

    def _compute_newton_sums(self, draw: StarDraw) -> tuple[Tensor, Tensor, Tensor]:
        """Return the left side of the equations, its derivative with respect to c, and Σ w bₖ bₗ."""
        basis = self._evaluate_basis(draw.position[0], draw.position[2])
        weighted = basis * (draw.weights * draw.has_velocity)
        along, _, across = rotate_velocity(draw.velocity, self.coefficients @ basis)
        scale_along, _, scale_across = self.scalings.v_scale
        x, y = along / scale_along, across / scale_across
        weight_x, weight_y = 1 / (1 + x**2 / SOFTENING), 1 / (1 + y**2 / SOFTENING)
        slope_x = (2 * weight_x - 1) * y * across / scale_along
        slope_y = (2 * weight_y - 1) * x * along / scale_across
        response = (weighted * (slope_x - slope_y) * weight_x * weight_y) @ basis.T
        return weighted @ (x * y * weight_x * weight_y), response, weighted @ basis.T

    def _evaluate_basis(self, R: Tensor, z: Tensor) -> Tensor:
        """Return b: a constant, the height, and the height times the distance from the plane and times R."""
        radial, odd, even = _scale_position(R, z, self.scalings)
        return torch.stack([torch.ones_like(R), odd, odd * even.tanh(), odd * radial])


def rotate_velocity(velocity: Tensor, angle: Tensor) -> Tensor:
    """Return T v = (v_R cos θ + v_z sin θ, v_φ, v_z cos θ − v_R sin θ), which preserves the density."""
    v_R, v_phi, v_z = velocity
    cos, sin = angle.cos(), angle.sin()
    return torch.stack([cos * v_R + sin * v_z, v_phi, cos * v_z - sin * v_R])


def project_out_line_of_sight(velocity: Tensor, line_of_sight: Tensor) -> tuple[Tensor, Tensor]:
    """Return the line `velocity` + t `line_of_sight` as its point nearest the origin and a unit vector.

    All have shape (3, stars). The unit vector is zero where `line_of_sight` is.
    """
    norm = line_of_sight.square().sum(0).sqrt()
    direction = line_of_sight / norm.clamp(min=torch.finfo(norm.dtype).tiny)
    return velocity - direction * (velocity * direction).sum(0), direction


class VelocityModel(PhaseSpaceModel):
    """ln p(v | x) = ln q(u | c(x)) − Σ ln s, where q is the flow and c its context.

    u = (T(x) v − v₀) / s is the velocity along the tilted axes, in the sample's own centre and scale.
    """

    def __init__(self, settings: ModelSettings, scalings: Scalings, spatial: dict[str, Any]) -> None:
        super().__init__(settings, scalings, spatial)
        self.tilt = Tilt(scalings)
        term_count = len(self.compute_context(*torch.ones(3, 1))) - 1
        smooth = term_count if settings.fine_structure else 2 if settings.axisymmetric else 3
        shape = FlowShape(3, settings.transforms, settings.hidden, settings.components, term_count, smooth)
        self.flow = ConditionalFlow(shape)
        self.packed = PackedFlow(self.flow)

    def compute_context(self, R: Tensor, phi: Tensor, z: Tensor) -> Tensor:
        """Return the flow's context terms, followed by the tilt angle."""
        terms = _compute_context_terms(R, phi, z, self.scalings, self.settings)
        return torch.stack([*terms, self.tilt(R, z)])

    def log_flow(self, velocity: Tensor, context: Tensor) -> Tensor:
        """Return ln p(v | x), with shape (P, V)."""
        log_q = self.packed.log_prob(*self._prepare_flow_inputs(velocity, context))
        return log_q.view(velocity.shape[1:]) - self.v_scale.log().sum()

    def compute_flow_gradients(self, velocity: Tensor, context: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Rotate the kernel's gradients back by the tilt θ, which is faster than autograd.

        With ∇_v = Tᵀ ∇_u / s, the derivative with respect to θ is v_z ∂/∂v_R − v_R ∂/∂v_z.
        """
        if (kernel := self.packed.get_kernel()) is None:
            return super().compute_flow_gradients(velocity, context)
        log_q, u_gradient, term_gradient = kernel.compute_input_gradients(
            self.packed.get_masked_stack(), *self._prepare_flow_inputs(velocity, context)
        )
        v_gradient = rotate_velocity(u_gradient.div_(self.v_scale).view(velocity.shape), -context[-1])
        angle_gradient = velocity[2] * v_gradient[0] - velocity[0] * v_gradient[2]
        context_gradient = torch.cat([term_gradient.view(-1, *angle_gradient.shape), angle_gradient[None]])
        return log_q.view(angle_gradient.shape) - self.v_scale.log().sum(), v_gradient, context_gradient

    def draw_stars(self, sampler: RejectionSampler) -> Tensor:
        """Draw positions from ν by rejection, and then v = Tᵀ (v₀ + s u) with u from the flow."""
        position, log_proposal = sampler.propose_positions(self.scalings)
        position = position[:, sampler.draw_acceptance_mask(self.log_spatial(*position) - log_proposal)]
        context = self.compute_context(*position).float()
        u = self.flow.draw(context[:-1].T, sampler.rng).T
        return torch.cat([position, rotate_velocity(self.v_centre + self.v_scale * u, -context[-1])])

    def _prepare_flow_inputs(self, velocity: Tensor, context: Tensor) -> tuple[Tensor, Tensor]:
        terms = context[:-1].expand(-1, *velocity.shape[1:]).flatten(1)
        return self.standardize_velocity(rotate_velocity(velocity, context[-1])), terms

    def compute_features(self, draw: StarDraw, stars: TrainingSet) -> Tensor:
        """Stack the weight, u, c and, if missing velocities are imputed, the unmeasured direction in u."""
        context = self.compute_context(*draw.position)
        angle = context[-1]
        inputs = self.standardize_velocity(rotate_velocity(draw.velocity, angle))
        if not (self.settings.marginalise and stars.lacks_velocities):
            return torch.cat([(draw.weights * draw.has_velocity)[None], inputs, context[:-1]])
        line_of_sight = rotate_velocity(stars.compute_missing_directions(draw), angle) / self.v_scale
        inputs, direction = project_out_line_of_sight(inputs, line_of_sight)
        return torch.cat([draw.weights[None], inputs, context[:-1], direction])

    def compute_loss(self, features: Tensor, rng: np.random.Generator) -> Tensor:
        """Return −Σ w ln q(u | c) / Σ w."""
        end = 4 + self.flow.shape.context
        weights, inputs, context = features[0], features[1:4], features[4:end]
        if len(features) > end:
            inputs = impute_velocities(self.packed, inputs, features[end:], context, rng)
        return self.packed.log_likelihood(inputs, context, weights / -weights.sum().clamp(min=1))

    def build_optimizer(self, schedule: Schedule) -> Soap:
        """Build one SOAP optimiser for all packed flows of the model."""
        stacks = [(flow.stack, flow.get_rate_factors()) for flow in self._list_packed_flows()]
        return Soap(stacks, self.settings.learning_rate, schedule)

    def state_dict(self, *arguments: Any, **options: Any) -> Any:
        """Return the state, after copying each packed flow's trained weights into its nflows flow."""
        for flow in self._list_packed_flows():
            flow.update_flow()
        return super().state_dict(*arguments, **options)

    def _list_packed_flows(self) -> list[PackedFlow]:
        return [module for module in self.modules() if isinstance(module, PackedFlow)]
