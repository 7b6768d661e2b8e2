"""Write report.html, a single file that opens offline, with results.tex and the figures beside it."""

import base64
from importlib.resources import files
from pathlib import Path

from jinja2 import Environment, StrictUndefined

from galaccel.evaluation.plot_data import PlotData
from galaccel.evaluation.summary import get_pattern_speed_result
from galaccel.evaluation.tables import Evaluation
from galaccel.reporting import accelerations, distribution, equilibrium, mass, sample
from galaccel.reporting.style import save_figure, use_report_style
from galaccel.reporting.text import format_results_table, format_with_error
from galaccel.uncertainty.warning_policy import get_warning_rule


def write_report(evaluation: Evaluation, plot_data: PlotData, directory: Path) -> None:
    """Write report.html, results.tex and figures/ in `directory`. Nothing is measured here."""
    (directory / "results.tex").write_text(format_results_table(evaluation.summary), encoding="ascii")
    with use_report_style():
        optional_sections = [
            mass.build_budget_section(evaluation),
            mass.build_mass_section(evaluation, plot_data),
            accelerations.build_accelerations_section(evaluation, plot_data),
            accelerations.build_direct_section(evaluation),
            sample.build_tracers_section(evaluation, plot_data),
            equilibrium.build_equilibrium_section(evaluation, plot_data),
            equilibrium.build_face_on_section(evaluation, plot_data),
            accelerations.build_baselines_section(evaluation, plot_data),
            sample.build_completeness_section(evaluation),
            sample.build_sample_section(evaluation),
            distribution.build_slices_section(evaluation, plot_data),
            distribution.build_training_section(evaluation),
        ]
        sections = [section for section in optional_sections if section]
        images = {}
        for item in (item for section in sections for item in section.figures):
            png_file = save_figure(item.figure, directory / "figures" / item.name, stack=True)
            images[item.name] = base64.b64encode(png_file.read_bytes()).decode()
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    page = environment.from_string(files(__package__).joinpath("page.html").read_text("utf-8")).render(
        evaluation=evaluation,
        results=evaluation.primary_results | get_pattern_speed_result(evaluation.solution),
        sections=sections,
        images=images,
        format_with_error=format_with_error,
        get_warning_rule=get_warning_rule,
    )
    # errors="replace", because a file name need not be valid Unicode.
    (directory / "report.html").write_text(page, encoding="utf-8", errors="replace")
