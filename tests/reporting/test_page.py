import json
import re
import shutil
from dataclasses import replace
from html.parser import HTMLParser

import matplotlib as mpl
import numpy as np
import pytest
from astropy import units as u

from galaccel import __version__
from galaccel.cli.train import train
from galaccel.equilibrium.significance import SUBTEST_NAMES
from galaccel.errors import AnalysisWarning
from galaccel.estimators.baseline import BaselineResult
from galaccel.evaluation.images import compute_slices
from galaccel.evaluation.measurement import measure_potential
from galaccel.evaluation.plot_data import compute_field_maps, compute_plot_data
from galaccel.evaluation.solution import solve_run
from galaccel.evaluation.tables import build_evaluation
from galaccel.evaluation.validation import validate_solution
from galaccel.models.learned import LearnedDistribution
from galaccel.potential.ensemble import EnsemblePotential
from galaccel.reporting.accelerations import build_acceleration_maps
from galaccel.reporting.mass import build_mass_section
from galaccel.reporting.page import write_report
from galaccel.storage.run import Run
from galaccel.utils.statistics import Interval

MARKUP = "<script>alert('$x^$')<script>&amp;"
NUMBER = re.compile(r"(?<![\w.])\d+(?:,\d{3})*(?:\.\d+)?(?![\w])")
# Conventions and citations, which are the same in every report.
CONSTANT_TEXT = re.compile(r"at 68%|over 15%|1\.1 kpc|7\.4 ≤ R ≤ 8\.6|0\.2 ≤|(McKee|Jurić) et al\. \d+")


def iter_numbers(node):
    """Yield each number in the JSON value `node`, and the half-width of each interval."""
    if isinstance(node, dict) and node.get("lo") is not None:
        yield (node["hi"] - node["lo"]) / 2
    if isinstance(node, dict | list):
        for child in node.values() if isinstance(node, dict) else node:
            yield from iter_numbers(child)
    elif isinstance(node, int | float):
        yield node


def evaluate_run(run, **options):
    solution = solve_run(run, **options)
    return build_evaluation(measure_potential(solution, validate_solution(solution)))


class Page(HTMLParser):
    def __init__(self, evaluation, directory):
        super().__init__()
        self.tags = []
        self.links = []
        self.numbers = []
        self.text = ""
        self.directory = directory
        plot_data = compute_plot_data(evaluation)
        with pytest.MonkeyPatch.context() as patch:  # the report only reads
            for owner, name in [(EnsemblePotential, "_evaluate"), (LearnedDistribution, "log_f")]:
                patch.setattr(owner, name, lambda *_: pytest.fail("the report triggered a measurement"))
            write_report(evaluation, plot_data, directory)
        self.is_prose = True
        self.feed((directory / "report.html").read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.is_prose = tag != "style"
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data
        if self.is_prose:
            self.numbers += NUMBER.findall(CONSTANT_TEXT.sub("", data))

    def find_missing_numbers(self, summary):
        """Return the printed numbers that are not a rounded number of `summary`, or its percentage."""
        text = json.dumps(summary, ensure_ascii=False)
        stored = np.array([*iter_numbers(summary)])
        stored = np.abs(np.r_[stored, 100 * stored, 1000 * summary["details"]["sample"]["frame"]["z0"]])

        def is_stored(number):
            half_step = 0.5001 * 10.0 ** -len(number.partition(".")[2])
            return (np.abs(stored - float(number.replace(",", ""))) <= half_step).any()

        return [
            number for number in self.numbers if not (is_stored(number) or number in NUMBER.findall(text))
        ]

    def list_figures(self, suffix):
        return {file.stem for file in (self.directory / "figures").glob(f"*.{suffix}")}


@pytest.fixture(scope="module")
def evaluation(tiny_run, tmp_path_factory):
    """Evaluate a mock with markup in every user-supplied text, and one fitted and one failed baseline."""
    solution = solve_run(Run(shutil.copytree(tiny_run, tmp_path_factory.mktemp("run") / MARKUP)))
    z = solution.grid.z_axis
    parameters = {"h": (Interval(0.31, 0.3, 0.32), "kpc")}
    field = vars(solution.evaluate_field(0 * z + solution.frame.R0, z)).values()
    fitted = BaselineResult(*field, "jeans", "Jeans analysis", -z, -z - 1, 1 - z, parameters, True, ())
    failed = replace(
        fitted, parameters={}, warnings=(AnalysisWarning("baseline_not_fitted", "The fit was left out."),)
    )
    measurement = measure_potential(solution, validate_solution(solution))
    measured = build_evaluation(measurement, baselines=[fitted, replace(failed, name="vertical_df")])
    return replace(measured, warnings=[*measurement.warnings, AnalysisWarning("new_code", f"Mind {MARKUP}")])


@pytest.fixture(scope="module")
def page(evaluation, tmp_path_factory):
    with mpl.rc_context({"text.usetex": True, "savefig.dpi": 5}):  # a user's own matplotlibrc
        return Page(evaluation, tmp_path_factory.mktemp("page"))


def test_page_is_self_contained_and_every_figure_is_saved(page):
    assert all(link.startswith(("data:", "#")) for link in page.links)
    assert page.list_figures("png") == page.list_figures("pdf")
    assert page.list_figures("png") >= {"acceleration_maps", "acceleration_profiles", "baselines", "losses"}
    assert "face_on_motions" in page.list_figures("png") and "face_on_field" not in page.list_figures("png")
    assert page.tags.count("img") == len(page.list_figures("png"))


def test_user_supplied_names_are_escaped(page):
    assert "script" not in page.tags
    assert page.text.count(MARKUP) == 3  # the title, the heading and the warning


def test_results_and_budget_precede_the_warnings(page, evaluation):
    first, budget, mass = map(
        page.text.index, ("Circular speed at R0", "would shrink it most", "A smooth pot")
    )
    assert all(first < budget < page.text.index(warning.message) < mass for warning in evaluation.warnings)


def test_every_printed_number_is_in_the_summary(page, evaluation):
    summary = evaluation.summary
    assert not page.find_missing_numbers(summary)
    assert page.find_missing_numbers(summary | {"K_z": None})
    assert page.find_missing_numbers(summary | {"details": summary["details"] | {"moments": None}})


def test_secondary_results_match_the_profiles_and_the_truth(evaluation):
    summary = evaluation.summary
    curve = evaluation.rotation_curve
    vertical = evaluation.vertical
    (row,) = vertical[np.isclose(vertical["z"].value, 1.1)]
    assert u.Unit(summary["K_z"]["unit"]) == row["K_z"].unit
    assert (summary["K_z"]["value"], summary["K_z"]["sys"]) == pytest.approx(
        (row["K_z"].value, row["K_z_sys"].value)
    )
    slope = np.interp(8, curve["R"].value, np.gradient(curve["v_circ"].value, curve["R"].value))
    assert summary["rotation_slope"]["value"] == pytest.approx(slope, abs=0.05)
    truth = summary["details"]["truth"]
    assert summary["K_z"]["value"] == pytest.approx(truth["K_z"], rel=0.2)
    assert truth["rotation_slope"] == pytest.approx(-2.7, abs=0.1)  # of galpy's MWPotential2014


def test_page_and_summary_give_the_held_out_log_likelihood(page, evaluation):
    held_out = evaluation.summary["held_out_log_likelihood"]
    values = [member.held_out_log_likelihood for member in evaluation.solution.members]
    assert min(values) < held_out["value"] < max(values)
    assert f"{held_out['star_count']:,} held-out stars is {held_out['value']:.3f}" in page.text


def test_page_and_summary_record_provenance(page, evaluation):
    provenance = evaluation.summary["provenance"]
    assert (
        provenance["versions"]["galaccel"] == provenance["training"][0]["versions"]["galaccel"] == __version__
    )
    assert (provenance["settings"]["data.n_stars"], provenance["settings"]["uncertainty.R0"]) == (
        20000,
        0.155,
    )
    for expected in (f"galaccel {__version__}", provenance["fingerprint"], "uncertainty.R0=0.155"):
        assert expected in page.text


def test_density_map_and_table_share_their_reliability_mask(evaluation):
    maps = compute_field_maps(evaluation)
    np.testing.assert_array_equal(maps.reliable_density, evaluation.densities["reliable"])
    assert maps.reliable_density.sum() < maps.reliable.sum()


def test_each_pdf_is_one_or_two_columns_wide_with_truetype_fonts(page):
    widths = {}
    for name in page.list_figures("pdf"):
        pdf = (page.directory / "figures" / f"{name}.pdf").read_bytes()
        width, height = (
            float(side) / 72 for side in re.search(rb"MediaBox \[ 0 0 (\S+) (\S+)", pdf).groups()
        )
        assert b"/FontFile2" in pdf and b"/Type3" not in pdf and height < 8.5
        widths[name] = round(width, 2)
    assert set(widths.values()) == {3.3, 6.6} and widths["mass_profiles"] == 3.3


def test_minus_signs_do_not_embed_the_font_twice(page):
    pdf = (page.directory / "figures" / "acceleration_maps.pdf").read_bytes()
    assert pdf.count(b"/FontFile2") == 1


def test_baselines_are_listed_with_parameters_or_their_failure(page):
    assert "0.3 to 0.32" in page.text
    assert "The fit was left out." in page.text


def test_every_equilibrium_subtest_is_listed(page):
    assert all(f"{name}passes" in page.text for name in SUBTEST_NAMES)


def test_real_data_are_compared_with_published_values(evaluation):
    real = replace(evaluation, truth=None)
    header, *rows = build_mass_section(real, compute_plot_data(real)).table
    label, measured, _, published = rows[-1]
    assert (header[-1], label, published[:4]) == ("Published", "Acceleration of the Sun", "2.32")
    expected_m_s2 = 1e6 * evaluation.summary["v_circ"]["value"] ** 2 / (8 * 3.0857e19)
    assert float(measured.split()[0]) == pytest.approx(expected_m_s2 / 1e-10, abs=0.01)


def test_mock_maps_include_truth_and_residual(evaluation):
    (measured, true, residual), _ = build_acceleration_maps(
        evaluation.solution.grid, compute_field_maps(evaluation)
    )
    R, z = np.meshgrid(true.x, true.y, indexing="ij")
    np.testing.assert_allclose(true.values, evaluation.truth.acceleration(R, z).a_z)
    high = np.abs(z) > 0.3
    np.testing.assert_allclose(measured.values[high], (true.values * (1 + residual.values / 100))[high])
    assert measured.limits == true.limits


def test_learned_slices_match_the_true_distribution(evaluation):
    for plane in compute_slices(evaluation, 12):
        assert np.median(np.abs(plane.residual[plane.learned > 0.1])) < 25


def test_page_is_written_for_a_run_with_no_reliable_point(toy_settings, tmp_path, monkeypatch):
    """One member in six dimensions, with no validation stars, in a sphere that excludes the plane."""
    monkeypatch.chdir(tmp_path)
    cuts = ["data.max_distance=1", "data.min_latitude=10", "data.exclude_velocities=[{v_R:[15,50]}]"]
    (run,) = train([*toy_settings, *cuts, "data.validation_fraction=0", "model.axisymmetric=false"])
    evaluation = evaluate_run(run, pattern_speed="fit")
    page = Page(evaluation, tmp_path)
    assert evaluation.summary["pattern_speed"] is None and "face_on_field" in page.list_figures("png")

    assert [
        row[0].title.split()[0]
        for row in build_acceleration_maps(evaluation.solution.grid, compute_field_maps(evaluation))
    ] == [
        "Vertical",
        "Radial",
        "Azimuthal",
    ]
    removed = run.description.counts["cuts"]["outside_volume"]
    for expected in (
        "No point of the map is reliable",
        "Pattern speednot measured",
        "The frame is assumed to be at rest",
        "within 1 kpc of the Sun",
        "|b| > 10°",
        "15 < v_R < 50 km/s",
        f"Outside the volume{removed:,} ({removed / 6000:.1%}){6000 - removed:,}",
        "No stars were held out",
        "data.max_distance=1",
    ):
        assert expected in page.text
    assert not page.find_missing_numbers(evaluation.summary)
    assert evaluation.summary["provenance"]["input"][0]["sha256"] in page.text
    assert "nan" not in page.text.replace("%", " ").split()
