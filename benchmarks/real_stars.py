"""Measure the primary results of each real catalogue, and copy the figure of the first."""

import shutil
from pathlib import Path

from accuracy import RESULT_COLUMN_NAMES
from context import BenchmarkContext, get_file_signature
from downloads import PRIMARY_RESULTS
from pages import join_paragraphs, render_table
from runs import Row, train_run

from galaccel import pipeline
from galaccel.evaluation.settings import EvaluationSettings
from galaccel.evaluation.summary import ScalarResult
from galaccel.reporting.text import format_uncorrected_value, format_with_error

FIGURE_NAME = "real_stars.png"  # stored in the working directory, beside the cached results


def summarise_catalogue(
    overrides: list[str],
    member_count: int,
    pulsars: str | None,
    copies_figure: bool,
    file_signatures: list[int],
) -> Row:
    run = train_run(overrides, member_count)
    settings = EvaluationSettings.from_plain({"direct": pulsars})
    summary = pipeline.evaluate(run, settings).summary
    if copies_figure:
        shutil.copy(
            pipeline.get_results_directory(run, settings) / "figures" / "mass_profiles.png", FIGURE_NAME
        )
    perturbation = summary["details"]["stirring"]
    return {key: summary[key] for key in ("stars", "direct", *PRIMARY_RESULTS)} | {"stirring": perturbation}


def format_rows(name: str, summary: Row) -> list[list[str]]:
    results = [summary[key] for key in PRIMARY_RESULTS]
    perturbation = summary["stirring"]
    cells = [
        format_with_error(ScalarResult(**result), show_unit=False) if result else "–" for result in results
    ]
    ood_score = f"{perturbation['strangeness']:.2f}" if perturbation else "–"
    direct = summary["direct"]
    chi2 = "{chi2:.0f} for {used}".format(**direct) if direct and direct["chi2"] is not None else "–"
    rows = [[f"`{name}`", f"{summary['stars']:,}", *cells, ood_score, chi2]]
    if perturbation and perturbation["corrected"]:
        uncorrected = [format_uncorrected_value(ScalarResult.from_dict(result)) or "–" for result in results]
        rows.append(["The same, `uncorrected`", "", *uncorrected, "", ""])
    return rows


def render_sections(context: BenchmarkContext) -> dict[str, str]:
    """Run the benchmark, and return the text of each section by name."""
    if (catalogues := context.real) is None:
        return {}
    rows = []
    pulsars = context.pulsars and str(context.pulsars)
    for file in catalogues.files:
        overrides = [*catalogues.get_overrides(file), *context.get_training_overrides()]
        is_first = file == catalogues.files[0]
        summary = context.cache.get_or_compute(
            summarise_catalogue,
            overrides,
            context.get_member_count(),
            pulsars,
            is_first,
            get_file_signature(file),
        )
        rows += format_rows(file.name, summary)
    (figures := context.page.parent / "figures").mkdir(exist_ok=True)
    shutil.copy(Path(FIGURE_NAME), figures)
    flags = catalogues.format_flags("--real", "FILES") + (" --pulsars FILE" if pulsars else "")
    text = join_paragraphs(
        render_table(["Catalogue", "Stars used", *RESULT_COLUMN_NAMES, "Strangeness", "Pulsars' χ²"], rows),
        f"Each is value ± statistical ± systematic, in km/s, M☉/pc² and M☉/pc³, from "
        f"{context.get_member_count()} members. "
        f"The files: {catalogues.source.rstrip('.')}. {context.format_provenance(flags)}",
    )
    return {"real_stars": text}
