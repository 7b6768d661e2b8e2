"""Every experiment of the paper, at a small size."""

import json
import re

import pytest
from matplotlib.image import imread

from galaccel import pipeline
from galaccel.cli import paper
from galaccel.paper.experiments import EXPERIMENTS

SMALL_ARGUMENTS = [
    "--members",
    "2",
    "data.n_stars=10000",
    "data.seed=0",
    "model.steps=30",
    "hydra/launcher=basic",
]


def test_paper_is_generated_and_resumes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Eight reports would dominate the run time, and are tested elsewhere.
    monkeypatch.setattr("galaccel.reporting.page.write_report", lambda *_: None)
    for name in ("INITIAL_STEP_COUNT", "MAX_STEP_COUNT"):  # the baselines' convergence is tested elsewhere
        monkeypatch.setattr(f"galaccel.estimators.baseline.{name}", 200)
    paper.main(SMALL_ARGUMENTS)

    outputs = tmp_path / "outputs"
    for number in range(1, 7):
        assert imread(outputs / "paper" / f"figure{number}.png").std() > 0.05
        assert (outputs / "paper" / f"figure{number}.pdf").read_bytes().startswith(b"%PDF")
    for name in EXPERIMENTS:
        evaluation = outputs / f"paper_{name}" / "evaluation"
        assert json.loads((evaluation / "summary.json").read_bytes())["members"] == 2
        assert (evaluation / "baselines.ecsv").exists() == (name in ("equilibrium", "kick_500"))
    claims = (outputs / "paper" / "claims.md").read_text(encoding="utf-8")
    assert set(re.findall(r"^\| (\d) \|", claims, re.MULTILINE)) == set("123456")
    assert "10,000 mock stars" in claims
    assert not re.search(r"\bnan\b|not measured", claims)

    evaluated, evaluate = [], pipeline.evaluate
    monkeypatch.setattr(
        pipeline, "evaluate", lambda run, settings: evaluated.append(run.name) or evaluate(run, settings)
    )
    monkeypatch.setattr("galaccel.paper.experiments.save_figure", lambda *_: None)
    members = {file: file.stat().st_mtime_ns for file in outputs.glob("*/members/*")}
    (outputs / "paper" / "measured" / "kick_0.json").write_text("[truncated")
    paper.main(SMALL_ARGUMENTS)
    assert evaluated == ["paper_kick_0"]
    assert {file: file.stat().st_mtime_ns for file in outputs.glob("*/members/*")} == members
    assert (outputs / "paper" / "claims.md").read_text(encoding="utf-8") == claims


@pytest.mark.parametrize(
    ("arguments", "expected_text"),
    [(["--members", "0"], "--members"), (["name=x"], "--name"), (["data.n_star=1"], "data.n_stars")],
)
def test_invalid_input_fails_before_training(arguments, expected_text, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit):
        paper.main(arguments)
    assert expected_text in capsys.readouterr().err
    assert not (tmp_path / "outputs").exists()
