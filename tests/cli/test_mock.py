import numpy as np
import pytest

from galaccel.cli.mock import main
from galaccel.io.catalogue import read_catalogue
from galaccel.mock.sampling import ParentPopulation
from galaccel.mock.settings import MockSettings
from galaccel.mock.survey import OUTPUT_FORMATS


@pytest.mark.parametrize("coordinates", ["sky", "galactocentric"])
@pytest.mark.parametrize("extension", OUTPUT_FORMATS)
def test_every_format_round_trips(extension, coordinates, tmp_path, shared_directory):
    path, missing = tmp_path / f"my mock{extension}", 0.3 * (coordinates == "sky")
    main([f"out={path}", f"coordinates={coordinates}", "data.n_stars=3e2", f"data.missing_rv={missing}"])
    stars, true = (
        read_catalogue(path).stars,
        ParentPopulation(MockSettings(), shared_directory / "cache").draw_stars(300),
    )
    measured = stars.has_velocity
    assert measured.mean() == pytest.approx(1 - missing, abs=0.1)
    assert np.abs(stars.R - true.R).max() < 1e-4
    assert np.abs(stars.v_phi - true.v_phi)[measured].max() < 1e-2
    assert [file.name for file in tmp_path.iterdir()] == [path.name]


@pytest.mark.parametrize(
    ("arguments", "expected_text"),
    [
        ([], "out"),
        (["out=mock.xlsx"], ".fits"),
        (["out=."], "directory"),
        (["out=mock.fits", "coordinates=polar"], "galactocentric"),
        (["out=mock.fits", "coordinates=galactocentric", "data.missing_rv=0.5"], "coordinates=sky"),
        (["out=mock.fits", "data=catalogue"], "data=mock"),
        (["out=mock.fits", "data.n_stars=-5"], "data.n_stars"),
    ],
)
def test_invalid_input_prints_error_and_writes_no_file(
    arguments, expected_text, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit):
        main(arguments)
    assert expected_text in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
