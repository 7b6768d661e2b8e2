from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import ks_2samp

from galaccel.coordinates.volume import Volume
from galaccel.errors import UserError
from galaccel.mock.gravity import MockGravity
from galaccel.mock.sampling import (
    ParentPopulation,
    RejectionProposal,
    SampleStream,
    SamplingTarget,
    merge_streams,
)
from galaccel.mock.settings import GALAXIES, MockSettings


def make_toy_stream(directory, weight=1.0, R_min=1.0, R_max=3.0):
    """Build a stream whose f is Gaussian in velocity and uniform in space, so that counts grow as R."""

    def compute_log_f(stars):
        return -(stars.v_R**2 + (stars.v_phi - 200) ** 2 + stars.v_z**2) / (2 * 30**2)

    return SampleStream(
        lambda: SamplingTarget(compute_log_f, Volume(R_min, R_max, -1.0, 1.0, -0.1, 0.1), GALAXIES["paper"]),
        directory,
        weight,
    )


def assert_toy_moments(stars):
    tolerance = 4 / np.sqrt(len(stars))
    assert stars.R.mean() == pytest.approx(13 / 6, abs=0.6 * tolerance)
    assert stars.z.std() == pytest.approx(3**-0.5, rel=tolerance)
    for velocity in (stars.v_R, stars.v_phi, stars.v_z):
        assert velocity.std() == pytest.approx(30, rel=tolerance)


def test_counts_include_jacobian_R(tmp_path):
    assert_toy_moments(merge_streams([make_toy_stream(tmp_path)], 40_000)[0])


def test_poor_proposal_and_low_envelope_give_exact_moments(tmp_path):
    stream = make_toy_stream(tmp_path)
    mixture = stream.proposal.mixture
    stream.proposal = RejectionProposal(
        replace(mixture, variance=2 * mixture.variance), stream.proposal.log_envelope - 3
    )
    assert_toy_moments(merge_streams([stream], 20_000)[0])
    assert stream.log_envelope > stream.proposal.log_envelope + 3


def test_disjoint_proposal_raises(tmp_path):
    stream = make_toy_stream(tmp_path)
    mixture = stream.proposal.mixture
    stream.proposal = RejectionProposal(replace(mixture, mean=mixture.mean + np.array([[0], [400]])), -np.inf)
    with pytest.raises(UserError, match="too uneven"):
        merge_streams([stream], 5000)


def test_streams_mix_by_weight_times_integral(tmp_path):
    inner, outer = make_toy_stream(tmp_path / "a", 0.8, 1, 2), make_toy_stream(tmp_path / "b", 0.2, 2, 4)
    stars, stream_indices = merge_streams([inner, outer], 40_000)
    assert np.array_equal(stream_indices, stars.R > 2)
    assert np.mean(stars.R > 2) == pytest.approx(0.2 * 12 / (0.2 * 12 + 0.8 * 3), abs=0.01)


def test_cache_is_reused_extended_and_repaired(tmp_path):
    stars = merge_streams([make_toy_stream(tmp_path)], 20_000)[0]
    cached_stream = SampleStream(lambda: pytest.fail("The cached batch was drawn again"), tmp_path)
    assert np.array_equal(merge_streams([cached_stream], 5000)[0].R, stars.R[:5000])
    corrupt_path = tmp_path / "000000.npz"
    corrupt_path.write_bytes(corrupt_path.read_bytes()[:1000])
    assert np.array_equal(merge_streams([make_toy_stream(tmp_path)], 40_000)[0].R[:20_000], stars.R)


def test_paper_mock_matches_reference_moments(draw_stars):
    stars = draw_stars(20_000)
    tolerance = 4 / np.sqrt(len(stars))
    assert stars.R.mean() == pytest.approx(7.927, abs=0.57 * tolerance)
    assert stars.v_phi.mean() == pytest.approx(192.5, abs=39.5 * tolerance)
    dispersions = [stars.z.std(), stars.v_R.std(), stars.v_phi.std(), stars.v_z.std()]
    assert dispersions == pytest.approx([0.506, 52.5, 39.5, 24.2], rel=tolerance)
    assert np.mean(np.abs(stars.z) > 1) == pytest.approx(0.056, abs=0.23 * tolerance)


def test_emcee_agrees_with_exact_sampler(draw_stars):
    chain, exact = draw_stars(2500, sampler="emcee"), draw_stars(20_000)
    for name, coordinate in vars(chain).items():
        assert ks_2samp(coordinate, getattr(exact, name)).pvalue > 1e-3, name
    assert chain.z.std() == pytest.approx(exact.z.std(), rel=0.08)


def test_barred_mock_follows_its_potential(draw_stars):
    stars = draw_stars(100_000, potential="barred", populations=[{"sigma": 30}], z_max=1)
    assert np.mean(stars.v_phi / stars.R) == pytest.approx(27.5, abs=0.05)
    R, phi, z = np.random.default_rng(0).uniform([7, -np.pi / 25, -1], [9, np.pi / 25, 1], (400_000, 3)).T
    effective = MockGravity(GALAXIES["barred"]).compute_potential(R, z, phi) - (27.5 * R) ** 2 / 2
    counts = R * np.exp(-(effective - effective.min()) / 30**2)
    for name, uniform in {"R": R, "phi": phi}.items():
        expected = np.average(uniform, weights=counts)
        assert getattr(stars, name).mean() == pytest.approx(expected, abs=0.02 * uniform.std())
    assert stars.phi.mean() > 0.1 * phi.std()


def test_cache_key_depends_only_on_true_star_settings(tmp_path):
    def get_directory(**data):
        return ParentPopulation(MockSettings.from_plain(data), tmp_path).streams[0].directory

    observed = {"errors": {"parallax": 0.02}, "fading": {"law": "gaussian"}, "missing_rv": 0.5}
    assert get_directory() == get_directory(n_stars=10, kick={"fraction": 0.1}, **observed)
    changes = [{}, {"seed": 1}, {"v_c": 230}, {"populations": "heavy"}, {"z_max": 2}, {"max_distance": 1}]
    assert len({get_directory(**change) for change in changes}) == len(changes)
