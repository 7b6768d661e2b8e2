"""Models in galpy, against noisy measurements of a galaxy that is known exactly."""

from dataclasses import replace

import numpy as np
import pytest
from astropy import units as u

from galaccel.errors import UserError
from galaccel.potential.distortions import compute_distortions, make_mode_vector
from galaccel.potential.fit import fit_potential
from galaccel.uncertainty.error_model import ErrorModel, FieldLikelihood, compute_galpy_accelerations
from galaccel.utils.galpy_import import import_galpy

galpy = import_galpy("potential")
R, Z = np.array([7.5, 8.0, 8.6]), np.array([0.1, 0.4, 1.5])


def build_disc_and_halo(**units):
    """Build the components of the fixture `galaxy` in galpy."""
    return [
        galpy.MiyamotoNagaiPotential(amp=6e10 * u.Msun, a=3 * u.kpc, b=250 * u.pc, **units),
        galpy.LogarithmicHaloPotential(amp=(180 * u.km / u.s) ** 2, core=5 * u.kpc, **units),
    ]


def build_likelihood(measured, **sigmas):
    budget = {"any": np.diag(make_mode_vector(**sigmas) ** 2)}
    return FieldLikelihood(ErrorModel(fit_potential(measured, 8.0), measured, budget), azimuth=0.0)


def fit_component_amplitudes(likelihood, components):
    """Find the peak and widths of ln L by least squares, since it is quadratic in the amplitudes."""
    fields = [
        compute_galpy_accelerations(component, likelihood.R, likelihood.height, 0.0).ravel()
        for component in components
    ]
    design = likelihood.whitening @ np.transpose(fields)
    covariance = np.linalg.inv(design.T @ design)
    return covariance @ design.T @ likelihood.whitening @ likelihood.a.ravel(), covariance.diagonal() ** 0.5


@pytest.mark.parametrize("units", [{}, {"ro": 8.3, "vo": 240.0}])
def test_field_is_independent_of_units_and_nesting(galaxy, units):
    disc, halo = build_disc_and_halo(**units)
    for model in ([disc, halo], [[disc], (halo,)], disc + halo):
        np.testing.assert_allclose(
            compute_galpy_accelerations(model, R, Z, 0.0), galaxy.compute_acceleration(R, Z), rtol=1e-6
        )


def test_scalar_only_potential_is_evaluated_pointwise(galaxy):
    class ScalarOnlyHalo(galpy.LogarithmicHaloPotential):
        def _Rforce(self, R, z, phi=0.0, t=0.0):
            return super()._Rforce(R, z) if R > 0 else 0.0

    halo = ScalarOnlyHalo(amp=(180 * u.km / u.s) ** 2, core=5 * u.kpc)
    actual = compute_galpy_accelerations([build_disc_and_halo()[0], halo], R, Z, 0.0)
    np.testing.assert_allclose(actual, galaxy.compute_acceleration(R, Z), rtol=1e-6)


def test_fitted_amplitude_errors_are_calibrated(galaxy):
    """Each survey has its own noise and its own systematic error, and a mid-plane that is not at zero."""
    sigmas = {"radial": 0.01, "radial_slope": 0.005, "vertical": 0.02, "vertical_inner": 0.03}
    components, pulls = build_disc_and_halo(), []
    for seed in range(16):
        measured = galaxy.measure(seed, midplane=0.02)
        c = np.random.default_rng(seed).normal(0, make_mode_vector(**sigmas))
        error = compute_distortions(measured.members.mean(0), measured.R - 8, measured.z - 0.02) @ c
        measured = replace(measured, members=measured.members + error)
        amplitudes, errors = fit_component_amplitudes(build_likelihood(measured, **sigmas), components)
        pulls.append((amplitudes - 1) / errors)
    np.testing.assert_allclose(np.sqrt(np.mean(np.square(pulls), axis=0)), 1, atol=0.35)


@pytest.mark.parametrize("present", [0, 1])
def test_thin_dark_disc_is_detected_only_if_present(galaxy, present):
    thin, measured = galpy.MiyamotoNagaiPotential(1e10 * u.Msun, 3 * u.kpc, 0.1 * u.kpc), galaxy.measure()
    members = measured.members + present * compute_galpy_accelerations(thin, measured.R, measured.z, 0.0)
    likelihood, baseline = build_likelihood(replace(measured, members=members)), build_disc_and_halo()
    assert fit_component_amplitudes(likelihood, [*baseline, thin])[0][2] == pytest.approx(present, abs=0.25)
    assert (likelihood([*baseline, thin]) - likelihood(baseline)) * (1 if present else -1) > 20


def test_unfittable_ripples_inflate_errors(galaxy):
    measured, components = galaxy.measure(noise=0.1), build_disc_and_halo()
    rippled = measured.members * (1 + 0.02 * np.sin(5 * measured.R + 3 * np.abs(measured.z)))[:, None]
    smooth_errors = fit_component_amplitudes(build_likelihood(measured), components)[1]
    amplitudes, errors = fit_component_amplitudes(
        build_likelihood(replace(measured, members=rippled)), components
    )
    assert (np.abs(amplitudes - 1) < 2 * errors).all() and np.max(np.abs(amplitudes - 1) / smooth_errors) > 3


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("MWPotential2014", "galpy Potential"),
        (galpy.NFWPotential, "galpy Potential"),
        (galpy.NFWPotential().toPlanar(), "three-dimensional"),
        ([], "empty"),
        ([galpy.NFWPotential(), galpy.NFWPotential(ro=8.2, vo=232)], r"\(8, 220\) and \(8.2, 232\)"),
    ],
)
def test_invalid_model_is_rejected(model, message):
    with pytest.raises(UserError, match=message):
        compute_galpy_accelerations(model, R, Z, 0.0)


def test_non_finite_forces_give_zero_likelihood(galaxy):
    with pytest.warns(UserWarning, match="not finite"):
        assert build_likelihood(galaxy.measure())(galpy.NFWPotential(amp=np.nan)) == -np.inf
