"""On a Freeman bar, which is exactly steady at any speed, while its stars rotate at about 27.5 km/s/kpc."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

from galaccel.coordinates.phase_space import Gradients, Stars
from galaccel.estimators.flows import build_steadiness_equations, fit_pattern_speed

STELLAR_ANGULAR_SPEED, MEMBER_COUNT = 27.5, 8
POSITIONS = Stars(
    *np.random.default_rng(0).uniform([7, -0.15, -0.4, 0, 0, 0], [9, 0.15, 0.4, 0, 0, 0], (12, 6)).T
)


@dataclass(frozen=True)
class FreemanBar:
    """Two populations, each Gaussian in the normal modes of a rotating, anisotropic, harmonic potential."""

    speed: float
    anisotropy: float = 0.1
    dust: float = 0.0  # ∂ ln S / ∂φ

    def log_f(self, points):
        stiff, soft = (
            STELLAR_ANGULAR_SPEED**2 * (1 + self.anisotropy),
            STELLAR_ANGULAR_SPEED**2 * (1 - self.anisotropy),
        )
        motion = [
            [0, self.speed, 1, 0],
            [-self.speed, 0, 0, 1],
            [-stiff, 0, 0, self.speed],
            [0, -soft, -self.speed, 0],
        ]
        rates, shapes = np.linalg.eig(motion)
        slow, fast = np.linalg.inv(shapes)[np.argsort(rates.imag)[2:]] / STELLAR_ANGULAR_SPEED
        turn = np.exp(1j * (points.phi + 0.6))
        x, v = np.broadcast_arrays(points.R * turn, (points.v_R + 1j * points.v_phi) * turn)
        orbit, epicycle = (
            np.abs(np.stack([x.real, x.imag, v.real, v.imag], -1) @ mode) ** 2 for mode in (slow, fast)
        )
        vertical = points.v_z**2 + (60 * points.z) ** 2
        cold, hot = -orbit / 40 - epicycle / 0.3 - vertical / 400, -orbit / 10 - epicycle - vertical / 1200
        return np.logaddexp(cold, hot + 1) + self.dust * points.phi

    def gradients(self, points):
        def differentiate(name, step=1e-5):
            ahead, behind = (replace(points, **{name: getattr(points, name) + s}) for s in (step, -step))
            return (self.log_f(ahead) - self.log_f(behind)) / (2 * step)

        return Gradients(self.log_f(points), *map(differentiate, vars(points)))


def build_exact_equations(*arguments, **options):
    return build_steadiness_equations([FreemanBar(*arguments, **options)], POSITIONS)


def add_noise(equations, size, seed=0, members=MEMBER_COUNT):
    """The sample's noise and each bootstrap's. As in a flow, that of S includes v_φ/R times that of T."""
    independent, T_noise = size * np.random.default_rng(seed).normal(
        size=(2, 1 + members, *equations.shape[2:])
    )
    noise = np.array([STELLAR_ANGULAR_SPEED * T_noise + 3 * independent, T_noise])
    return [equations + noise[:, :1] + noise[:, 1:]]


@pytest.mark.parametrize("speed", [15.0, 40.0])
@pytest.mark.parametrize("uses_counts", [True, False])
def test_fit_recovers_bar_speed(speed, uses_counts):
    assert fit_pattern_speed(
        add_noise(build_exact_equations(speed), 1e-5), uses_counts
    ).speed.value == pytest.approx(speed, abs=0.05)


def test_noisy_fit_is_unbiased_with_calibrated_error():
    equations = build_exact_equations(40.0)
    size = np.sqrt(np.mean(equations[1, :, 1:] ** 2) / 12)
    fits = [fit_pattern_speed(add_noise(equations, size, seed), False).speed for seed in range(200)]
    values, errors = np.array([(fit.value, fit.total) for fit in fits if fit]).T
    assert len(values) > 180
    assert values.mean() == pytest.approx(40, abs=0.4)  # without the noise subtracted, about 39
    assert 0.6 < np.mean(np.abs(values - 40) < errors) < 0.85


@pytest.mark.parametrize("dust", [0.0, 1.0])
def test_axisymmetric_disc_has_no_pattern_speed(dust):
    equations = build_exact_equations(40.0, anisotropy=0.0, dust=dust)
    assert not any(fit_pattern_speed(add_noise(equations, 1e-3, seed)).speed for seed in range(50))


def test_dust_excludes_counts_from_fit():
    result = fit_pattern_speed(add_noise(build_exact_equations(40.0, dust=0.3), 1e-4)).speed
    assert "selection" not in result.budget and abs(result.value - 40) < 2 * result.total


def test_two_patterns_inflate_error_or_give_no_speed():
    mixed = build_exact_equations(40.0)
    mixed[:, :, 1:3] = build_exact_equations(15.0)[:, :, 1:3]
    result = fit_pattern_speed(add_noise(mixed, 1e-5)).speed
    assert result is None or result.budget["misfit"] > 3


def test_fit_is_skipped_with_two_members():
    result = fit_pattern_speed(add_noise(build_exact_equations(40.0), 1e-5, members=2))
    assert result.speed is None and "3 members" in result.skip_reason
