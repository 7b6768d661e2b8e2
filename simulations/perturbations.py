"""The perturbations of the simulated discs, drawn from ranges that cover published Milky Way values.

Units are kpc and km/s, so the unit of time is 0.978 Gyr. The present is t = 0, the Sun is at φ = 0, and the
disc rotates toward positive φ. The named tuples mirror the structures of orbits.c.
"""

from collections.abc import Callable
from itertools import compress
from typing import NamedTuple

import numpy as np

R0 = 8.15
FORCE_UNIT = 232.0**2 / R0  # the radial acceleration at the Sun
G = 4.30092e-6
DURATION = 0.7  # the time since the perturbation began


class Bar(NamedTuple):
    """Φ = −amplitude R² cos 2(φ − angle − speed t) / (r² + size²)^(5/2), grown over half of its age."""

    amplitude: float
    speed: float
    angle: float
    size: float
    age: float


class Satellite(NamedTuple):
    """A Plummer sphere on a straight line through (x, y, z) at `time`, with the Galaxy's reflex motion."""

    GM: float
    size: float
    time: float
    x: float
    y: float
    z: float
    v_x: float
    v_y: float
    v_z: float


class Wave(NamedTuple):
    """Φ = Z(z) cos θ exp(−(R − radius)² / 2 width² − (t − peak)² / 2 duration²), where

    θ = arms (φ − speed t − corotation (t − peak) / R) + winding ln R + phase,
    Z = (in_plane + bending z + breathing ζ) exp(−decay ζ),    ζ = √(z² + softening²) − softening.
    """

    in_plane: float
    bending: float
    breathing: float
    decay: float
    softening: float
    arms: float
    winding: float
    phase: float
    speed: float
    corotation: float
    radius: float
    width: float
    peak: float
    duration: float


PerturbationTerm = Bar | Satellite | Wave


def draw_bar(rng: np.random.Generator) -> list[PerturbationTerm]:
    """Draw a bar with 0.4 to 2% of `FORCE_UNIT` (speed and angle: Bland-Hawthorn & Gerhard 2016)."""
    size = rng.uniform(1.5, 3.0)
    amplitude = _draw_log_uniform(rng, 0.004, 0.02) * FORCE_UNIT * (R0**2 + size**2) ** 2.5 / (3 * R0)
    return [Bar(amplitude, rng.uniform(33, 47), np.radians(rng.uniform(15, 40)), size, DURATION)]


def draw_steady_arms(rng: np.random.Generator) -> list[PerturbationTerm]:
    """Draw logarithmic arms with one pattern speed (after Cox & Gómez 2002)."""
    return [_draw_arms(rng, 0.008, 0.04)._replace(speed=rng.uniform(12, 30), duration=rng.uniform(0.15, 0.3))]


def draw_winding_arms(rng: np.random.Generator) -> list[PerturbationTerm]:
    """Draw transient arms that corotate with the stars at every radius (after Hunt et al. 2018)."""
    return [
        _draw_arms(rng, 0.015, 0.06)._replace(
            corotation=rng.uniform(215, 240), peak=rng.uniform(-0.35, 0.05), duration=rng.uniform(0.03, 0.08)
        )
        for _ in range(rng.integers(1, 4))
    ]


def draw_satellite(rng: np.random.Generator) -> list[PerturbationTerm]:
    """Draw an isotropic fly-by. Sagittarius passed at 15 to 25 kpc with 10¹⁰ M☉ (Laporte et al. 2018)."""
    direction, other = rng.normal(size=(2, 3))
    tangent = np.cross(direction, other)
    distance = rng.uniform(12, 22)
    position = distance * direction / np.linalg.norm(direction)
    velocity = rng.uniform(220, 380) * tangent / np.linalg.norm(tangent)
    mass = _draw_log_uniform(rng, 0.6e10, 3.2e10) * (distance / 15) ** 2
    return [Satellite(G * mass, rng.uniform(2, 5), rng.uniform(-0.6, -0.05), *position, *velocity)]


def draw_tide(rng: np.random.Generator) -> list[PerturbationTerm]:
    """Draw a broad, transient m = 1 or m = 2 force, such as that of a wake in the halo."""
    arms = rng.integers(1, 3)
    return [
        _draw_arms(rng, 1.0, 1.0)._replace(
            in_plane=_draw_log_uniform(rng, 0.005, 0.025) * FORCE_UNIT * R0 / arms,
            decay=0.0,
            arms=arms,
            winding=rng.uniform(-0.5, 2),
            speed=rng.uniform(-15, 50),
            radius=rng.uniform(8, 16),
            width=rng.uniform(6, 10),
            peak=rng.uniform(-0.5, 0),
            duration=_draw_log_uniform(rng, 0.02, 0.1),
        )
    ]


def draw_bending_wave(rng: np.random.Generator) -> list[PerturbationTerm]:
    """Draw a wave whose vertical force is even in z (Widrow et al. 2014)."""
    return [_draw_vertical_wave(rng)._replace(bending=_draw_log_uniform(rng, 30, 150))]


def draw_breathing_wave(rng: np.random.Generator) -> list[PerturbationTerm]:
    """Draw a wave whose vertical force is odd in z."""
    return [_draw_vertical_wave(rng)._replace(breathing=_draw_log_uniform(rng, 50, 300))]


KINDS: dict[str, Callable[[np.random.Generator], list[PerturbationTerm]]] = {
    "bar": draw_bar,
    "steady arms": draw_steady_arms,
    "winding arms": draw_winding_arms,
    "satellite": draw_satellite,
    "tide": draw_tide,
    "bending wave": draw_bending_wave,
    "breathing wave": draw_breathing_wave,
}
SINGLE_KIND_FRACTION = 0.15  # of the discs, which have only one kind
KIND_PROBABILITIES = (0.75, 0.55, 0.45, 0.6, 0.2, 0.35, 0.35)  # of each kind, in the other discs


def draw_perturbation(rng: np.random.Generator) -> tuple[np.ndarray, list[PerturbationTerm]]:
    """Draw one disc's mask over `KINDS`, and the terms of its potential."""
    has_kind = rng.random(len(KINDS)) < KIND_PROBABILITIES
    if rng.random() < SINGLE_KIND_FRACTION or not has_kind.any():
        has_kind = np.arange(len(KINDS)) == rng.integers(len(KINDS))
    return has_kind, [term for draw in compress(KINDS.values(), has_kind) for term in draw(rng)]


def _draw_arms(rng: np.random.Generator, min_strength: float, max_strength: float) -> Wave:
    """Draw trailing arms, with a strength between the given fractions of `FORCE_UNIT`."""
    arms = rng.integers(2, 5)
    winding = arms / np.tan(np.radians(rng.uniform(9, 25)))
    return Wave(
        in_plane=_draw_log_uniform(rng, min_strength, max_strength) * FORCE_UNIT * R0 / winding,
        bending=0.0,
        breathing=0.0,
        decay=winding / R0,
        softening=rng.uniform(0.15, 0.45),
        arms=arms,
        winding=winding,
        phase=rng.uniform(0, 2 * np.pi),
        speed=0.0,
        corotation=0.0,
        radius=rng.uniform(5.5, 9.5),
        width=rng.uniform(3, 6),
        peak=0.0,
        duration=DURATION,
    )


def _draw_vertical_wave(rng: np.random.Generator) -> Wave:
    """Draw a wave that forces the stars at up to about their vertical frequency."""
    arms = rng.integers(1, 4)
    return _draw_arms(rng, 1.0, 1.0)._replace(
        in_plane=0.0,
        decay=rng.uniform(0.1, 0.8),
        arms=arms,
        winding=rng.uniform(-4, 12),
        speed=28.5 + rng.uniform(-110, 110) / arms,
        peak=rng.uniform(-0.3, 0.05),
        duration=_draw_log_uniform(rng, 0.02, 0.12),
    )


def _draw_log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))
