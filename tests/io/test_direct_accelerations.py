import numpy as np
import pytest
from astropy import units as u
from astropy.table import QTable

from galaccel.errors import UserError
from galaccel.io.direct_accelerations import read_direct_accelerations

PULSAR_UNIT = 977.79  # km²/s²/kpc in 1 mm/s/yr


def test_both_file_layouts_are_read(tmp_path):
    rows = "A,30,20,1.2,0.1,9,-2,0.5\nB,30,20,1.2,0.1,9,-2,0.5\nspin,50,5,1,0.1,9,,\n"
    (tmp_path / "timing.csv").write_text("NAME,GL,GB,DIST,DIST_ERR,ALOS_PS,ALOS_PB,ALOS_PB_ERR\n" + rows)
    (tmp_path / "plain.csv").write_text(
        "l,b,distance [pc],distance_error,a_los [mm/s/yr],a_los_error\n30,20,1200,100,-2,0.5\n"
    )
    columns = {
        "l": [30] * u.deg,
        "b": ([20] * u.deg).to(u.rad),
        "distance": [1200] * u.pc,
        "distance_error": [0.1] * u.kpc,
    }
    columns |= {"a_los": [-2] * u.mm / u.s / u.yr, "a_los_error": ([0.5] * u.mm / u.s / u.yr).si}
    for name in ("own.ecsv", "own.fits"):
        QTable(columns).write(tmp_path / name)
    for file in tmp_path.iterdir():
        name, *numbers = vars(read_direct_accelerations(file)).values()
        np.testing.assert_allclose(
            np.ravel(numbers), [30, 20, 1.2, 0.1, -2 * PULSAR_UNIT, PULSAR_UNIT / 2, 0], rtol=1e-5
        )
        assert name.tolist() == ["A" if file.stem == "timing" else "1"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("l,b,distance,a_los\n1,2,1,3\n", "lacks a_los_error"),
        ("l,b,distance,a_los,a_los_error\n1,2,1,3,1\n", "a_los needs a unit"),
        ("l,b,distance,a_los [km/s],a_los_error\n1,2,1,3,1\n", "cannot be converted"),
        ("GL,GB,DIST,ALOS_PB,ALOS_PB_ERR\n1,2,1,3,1\n1,2,1200,3,1\n", "Row 2"),
        ("GL,GB,DIST,ALOS_PB,ALOS_PB_ERR\n1,2,1,3,0\n", "Row 1"),
        ("GL,GB,DIST,ALOS_PB,ALOS_PB_ERR\n1,2,1,,\n", "No row has"),
        ("", "empty"),
    ],
)
def test_invalid_file_is_rejected(tmp_path, content, message):
    (tmp_path / "bad.csv").write_text(content)
    with pytest.raises(UserError, match=f"bad.csv.*{message}"):
        read_direct_accelerations(tmp_path / "bad.csv")
