from dataclasses import replace

import numpy as np
import pytest
from astropy import units as u
from astropy.table import Column

from galaccel.errors import UserError


@pytest.mark.parametrize("method", ["a_R", "a_z", "density", "surface_density"])
def test_quantities_are_converted(potential, method):
    call = getattr(potential, method)
    np.testing.assert_allclose(call(8000 * u.pc, Column([500, 900], unit="pc")), call(8, [0.5, 0.9]))


def test_v_circ_accepts_quantity(potential):
    np.testing.assert_allclose(potential.v_circ(8000 * u.pc), potential.v_circ(8))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.v_circ(-8), "positive"),
        (lambda p: p.v_circ("a"), "must be numbers"),
        (lambda p: p.a_z(8, 500), "Plain numbers are kpc"),
        (lambda p: p.density([8, 8.1], [0, 0.1, 0.2]), "shapes"),
        (lambda p: p.surface_density(8, -1.1), "negative"),
        (lambda p: p.to_galpy(member=99), "must be an integer"),
        (lambda p: p.to_galpy(member=1.5), "must be an integer"),
        (lambda p: p.to_galpy(ro=-8), "positive"),
    ],
)
def test_invalid_arguments_are_rejected(potential, call, message):
    with pytest.raises(UserError, match=message):
        call(potential)


@pytest.mark.parametrize(
    ("call", "count"),
    [
        (lambda p: p.v_circ(20), "1 of 1"),
        (lambda p: p.a_R([5, 8, 12], 0), "2 of 3"),
        (lambda p: p.a_z(8, [-2500, 500] * u.pc), "1 of 2"),
        (lambda p: p.density(8, 2.5), "1 of 1"),
        (lambda p: p.surface_density(8, [1.1, 2.5]), "1 of 2"),
    ],
)
def test_extrapolation_warns_once_if_enabled(potential, call, count, recwarn):
    expected = call(potential)
    assert not recwarn
    np.testing.assert_array_equal(call(replace(potential, warn_on_extrapolation=True)), expected)
    (warning,) = recwarn
    assert f"[extrapolated] {count} points" in str(warning.message) and warning.filename == __file__


def test_warning_reports_max_height_at_that_radius(potential):
    inside = np.hypot(potential.fitted_R - 8, potential.fitted_z) < 0.95
    sphere = replace(
        potential,
        fitted_R=potential.fitted_R[inside],
        fitted_z=potential.fitted_z[inside],
        warn_on_extrapolation=True,
    )
    R = sphere.fitted_R.min()
    max_height = np.abs(sphere.fitted_z - sphere.midplane)[sphere.fitted_R == R].max()
    with pytest.warns(UserWarning, match=f"at R = {R:.2f} kpc ends {max_height:.2f} kpc"):
        sphere.a_z([8, R], 0.85)


@pytest.mark.filterwarnings("error")
def test_fitted_points_do_not_warn(potential):
    assert (
        replace(potential, warn_on_extrapolation=True).density(potential.fitted_R, potential.fitted_z) > 0
    ).all()
