import sys

import pytest

from galaccel.cli.entry import parse_command_line
from galaccel.cli.train import main
from galaccel.config import normalise_override, parse_override_value


@pytest.mark.parametrize(
    "text",
    ["result (1).csv", "a,b.csv", "007", "1e5", "true", "l'étoile", "dr3/*[0-9].csv", "a=b", "C:\\a\\"],
)
def test_paths_and_names_are_taken_as_typed(text):
    assert parse_override_value(f"data.path={text}") == parse_override_value(f"name={text}") == text


def test_hydras_own_grammar_still_works():
    assert parse_override_value("data.path='a b.csv'") == "a b.csv"
    assert parse_override_value("points=null") is None
    assert parse_override_value("baselines=[jeans,vertical_df]") == ["jeans", "vertical_df"]
    assert parse_override_value("data.max_distance=1.5") == 1.5
    for override in ("seed=range(20)", "model=paper,two_flows", "experiment=[errors,kick_0]"):
        assert normalise_override(override) == override


def test_flags_may_stand_among_the_overrides():
    command = parse_command_line("train", ["name=x", "-m", "seed=1,2"])
    assert command.multirun
    assert command.overrides == ["name='x'", "seed=1,2"]


def test_help_lists_groups_and_keys(capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["galaccel-train", "--help"])
    with pytest.raises(SystemExit, match="0"):
        main()
    output = capsys.readouterr().out
    assert "logger: csv, tensorboard, wandb" in output
    assert "n_stars" in output
