from types import SimpleNamespace

import pytest

from galaccel.evaluation.summary import summarise_held_out_likelihood


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([-15.0, -16.0, -17.0], {"value": -16.0, "scatter": 1.0, "star_count": 200}),
        ([None, -15.0], {"value": -15.0, "scatter": None, "star_count": 200}),
        ([None, None], None),
    ],
)
def test_held_out_likelihood_skips_members_that_recorded_none(values, expected):
    members = [
        SimpleNamespace(held_out_log_likelihood=value, held_out_star_count=0 if value is None else 200)
        for value in values
    ]
    assert summarise_held_out_likelihood(members) == expected
