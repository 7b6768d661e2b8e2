"""python -m galaccel.cli.paper: reproduce every experiment, figure and claim of the paper."""

import argparse
from collections.abc import Sequence

from galaccel.cli.entry import exit_on_user_error
from galaccel.cli.train import train
from galaccel.errors import UserError
from galaccel.storage.cache import OUTPUT_DIRECTORY
from galaccel.utils.files import write_text

PAPER_MEMBER_COUNT = 20


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command with `arguments`, by default those of the command line."""
    parser = argparse.ArgumentParser(
        prog="python -m galaccel.cli.paper",
        description="Run every experiment of the paper, and write its figures and claims in outputs/NAME. "
        "Running it again resumes.",
    )
    parser.add_argument("overrides", nargs="*", help="for every training run, such as data.n_stars=50000")
    parser.add_argument("--members", type=int, default=PAPER_MEMBER_COUNT, help="default: %(default)s")
    parser.add_argument("--name", default="paper", help="default: %(default)s")
    options = parser.parse_intermixed_args(arguments)
    with exit_on_user_error():
        run_experiments(options.name, options.members, options.overrides)


def run_experiments(name: str, member_count: int, overrides: Sequence[str]) -> None:
    """Train and evaluate each experiment, and write the figures and claims in outputs/`name`."""
    if member_count < 1:
        raise UserError(f"--members must be at least 1, not {member_count}.")
    for override in overrides:
        if override.lstrip("+~").partition("=")[0] in ("name", "seed", "experiment"):
            raise UserError(f"{override} is set by this command. Use --name or --members.")

    from galaccel.paper.claims import render_claims_page
    from galaccel.paper.experiments import EXPERIMENTS, evaluate_experiment, write_figures

    directory = OUTPUT_DIRECTORY / name
    results = {}
    for number, experiment in enumerate(EXPERIMENTS, 1):
        print(f"\nExperiment {number} of {len(EXPERIMENTS)}: {experiment}", flush=True)
        settings = [f"experiment={experiment}", f"name={name}_{experiment}", f"seed=range({member_count})"]
        run = train(["-m", *settings, *overrides])[0]
        results[experiment] = evaluate_experiment(experiment, run, directory)
    write_figures(results, directory)
    write_text(directory / "claims.md", render_claims_page(results))
    print(f"\nThe six figures and claims.md are in {directory}.")


if __name__ == "__main__":
    main()
