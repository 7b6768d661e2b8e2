from galaccel.training.progress import EtaEstimator, format_duration


def test_durations_read_naturally():
    assert [format_duration(seconds) for seconds in (4.4, 59.7, 3725)] == ["4 s", "1 min 00 s", "1 h 02 min"]


def test_time_left_ignores_the_wait_before_the_work_and_what_was_done_earlier():
    estimator = EtaEstimator()
    assert estimator.estimate_remaining_seconds(now=0, fraction=0) is None
    assert estimator.estimate_remaining_seconds(now=100, fraction=0.5) is None
    assert estimator.estimate_remaining_seconds(now=110, fraction=0.75) == 10
