from pathlib import Path

import numpy as np
import pytest
import yaml
from scipy.stats import ks_2samp

from galaccel.io.catalogue import read_catalogue
from galaccel.mock.gravity import build_c_potential
from galaccel.mock.real_sky import MockDustLayer, SkySurvey, compute_age, sample_intrinsic_photometry
from galaccel.mock.settings import MockSettings
from galaccel.mock.survey import generate_mock_catalogue, write_mock
from galaccel.utils.galpy_import import import_galpy

SKY = yaml.safe_load((Path(__file__).parents[2] / "conf/data/sky.yaml").read_text(encoding="utf-8"))
ONE_AGE = {"populations": [{"h_R": 2.6, "sigma_R": 35, "sigma_z": 18}], "max_distance": 1.0, "errors": None}


def make_sky_settings(**data):
    return MockSettings.from_plain(SKY | data)


def compute_distance(stars):
    return MockSettings().frame.compute_distance(stars.R, stars.phi, stars.z)


def test_catalogue_has_gaia_limits_and_errors(cache_directory):
    catalogue, volume = generate_mock_catalogue(make_sky_settings(n_stars=50_000), cache_directory)
    assert catalogue.bands == "gaia"
    assert volume.contains(catalogue.R, catalogue.phi, catalogue.z, catalogue.frame).sum() == 50_000
    G_RVS = catalogue["magnitude"] - 0.8 * catalogue["colour"]
    assert 14.15 < G_RVS.max() < 14.35
    assert G_RVS[catalogue["colour"] < 0.45].max() < 12.35
    error = catalogue.sky.radial_velocity_error
    assert np.interp([12, 14], np.sort(G_RVS), np.sort(error)) == pytest.approx([1.3, 6.4], rel=0.03)
    assert np.isnan(catalogue["extinction"]).mean() == pytest.approx(0.1, abs=0.01)


def test_each_age_follows_galpy_distribution_function(cache_directory):
    """Whatever the selection in position and brightness, <v_R ∂ln f/∂v_R + v_z ∂ln f/∂v_z> = −2."""
    settings = make_sky_settings()
    step = 1e-3
    detected = SkySurvey(settings, settings.sky, cache_directory).draw_detected_stars(50_000)
    potential = build_c_potential(settings.galaxy)
    actions = import_galpy("actionAngle").actionAngleStaeckel(pot=potential, delta=0.45, c=True)
    for p in settings.galaxy.populations:
        stars = detected.stars.take(np.flatnonzero(detected.age == compute_age(p.sigma_z))[:2500])
        scales = (p.h_R / 8, p.sigma_R / 220, p.sigma_z / 220, p.h_sigma / 8, p.h_sigma / 8)
        f = import_galpy("df").quasiisothermaldf(*scales, pot=potential, aA=actions, cutcounter=True)
        R, v_R, v_phi, z, v_z = stars.R / 8, stars.v_R / 220, stars.v_phi / 220, stars.z / 8, stars.v_z / 220
        slower, faster = (f(R, k * v_R, v_phi, z, k * v_z, log=True) for k in (1 - step, 1 + step))
        assert len(stars) > 1500
        assert np.mean(faster - slower) / (2 * step) == pytest.approx(-2, abs=0.15)


def test_turn_off_reddens_with_age_and_red_clump_exists():
    diagrams = [
        sample_intrinsic_photometry(compute_age(p.sigma_z)) for p in make_sky_settings().galaxy.populations
    ]
    assert np.all(np.diff([np.quantile(colour, 0.01) for _, colour in diagrams]) > 0.05)
    for magnitude, colour in diagrams:
        giants = magnitude[(colour > 1.05) & (magnitude < 2)]
        counts, _ = np.histogram(giants, np.arange(-1.25, 2, 0.5))
        assert counts[3] > 3 * np.delete(counts, 3).mean()  # 0.25 < M_G < 0.75


def test_thinned_draw_matches_observing_all_stars(draw_stars, cache_directory):
    settings = make_sky_settings(
        sky={"limit": 13, "hot_limit": 11, "dust": 1.5, "reddening_ratio": 2.5}, **ONE_AGE
    )
    survey = SkySurvey(settings, settings.sky, cache_directory)
    detected = survey.draw_detected_stars(10_000)

    rng = np.random.default_rng(1)
    stars = draw_stars(40_000, **ONE_AGE)
    absolute, intrinsic = rng.choice(
        np.column_stack(sample_intrinsic_photometry(compute_age(18))), len(stars)
    ).T
    extinction = survey.dust.compute_extinction(stars)
    G = absolute + 5 * np.log10(compute_distance(stars)) + 10 + extinction
    colour = intrinsic + extinction / 2.5
    bright = G - 0.8 * colour < rng.normal(np.where(intrinsic < 0.5, 11, 13), 0.1)
    assert 0.1 < bright.mean() < 0.4
    for actual, expected in [
        (compute_distance(detected.stars), compute_distance(stars)),
        (detected.stars.z, stars.z),
        (detected.photometry["phot_g_mean_mag"], G),
        (detected.photometry["bp_rp"], colour),
    ]:
        assert ks_2samp(actual, expected[bright]).pvalue > 1e-3


def test_extinction_matches_analytic_integral(draw_stars):
    stars = draw_stars(5000, **ONE_AGE)
    frame = MockSettings().frame

    def compute_extinction(clumpiness):
        return MockDustLayer(
            make_sky_settings(sky={"clumpiness": clumpiness}).sky, frame, 1.0, 0
        ).compute_extinction(stars)

    def integrate_density(z):
        return 0.8 * 0.1 * np.sign(z) * -np.expm1(-np.abs(z) / 0.1)

    exact = (
        (integrate_density(stars.z) - integrate_density(frame.z0))
        * compute_distance(stars)
        / (stars.z - frame.z0)
    )
    assert compute_extinction(0) == pytest.approx(exact, rel=0.01, abs=1e-3)
    assert compute_extinction(1).mean() == pytest.approx(exact.mean(), rel=0.3)
    assert np.std(np.log(compute_extinction(1) / exact)) > 0.3


def test_gap_binaries_and_hot_stars_resemble_dr3(cache_directory):
    sky = {"gap": 11.0, "binaries": 0.4, "keep_hot": True}
    catalogue, _ = generate_mock_catalogue(
        make_sky_settings(n_stars=20_000, sky=sky, max_distance=1.0), cache_directory
    )
    G, colour, distance = catalogue["magnitude"], catalogue["colour"], compute_distance(catalogue)
    before, after = (np.sum((colour > 1.1) & (np.abs(G - centre) < 0.09)) for centre in (10.9, 11.1))
    assert before < 0.1 * after
    has_high_ruwe = catalogue["ruwe"] > 1.4
    assert has_high_ruwe[distance < 0.3].mean() > 1.5 * has_high_ruwe[distance > 0.7].mean() > 0
    faint = G - 0.8 * colour > 12.1
    assert not catalogue.stars.has_velocity[faint & (colour < 0.45)].any()
    assert (faint & (colour < 0.45)).any() and catalogue.stars.has_velocity[G < 11].all()


def test_kick_shifts_v_z_and_preserves_magnitudes(cache_directory):
    unkicked, kicked = (
        generate_mock_catalogue(
            make_sky_settings(n_stars=5000, kick={"fraction": fraction}, **ONE_AGE), cache_directory
        )[0]
        for fraction in (0, 0.5)
    )
    assert kicked.v_z.mean() == pytest.approx(10, abs=1.2)
    assert ks_2samp(unkicked["magnitude"], kicked["magnitude"]).pvalue > 1e-3


def test_file_has_gaia_column_names_and_frame(cache_directory, tmp_path):
    path = tmp_path / "sky.parquet"
    for column in (True, False):
        settings = make_sky_settings(n_stars=2000, sky={"extinction_column": column})
        write_mock(settings, path, cache_directory)
        catalogue = read_catalogue(path)
        assert (catalogue.frame, catalogue.stated_volume) == (settings.frame, settings.volume)
        assert catalogue.columns["colour"] == "bp_rp"
        assert catalogue.columns.get("extinction") == ("ag_gspphot" if column else None)
