"""Logs as instruments write them, and as they lose samples."""

import attrs
import numpy as np
import pytest
import scipy.io

from nestedoco import InputError
from nestedoco_cli.reading.trial_log import read_log
from nestedoco_cli.reading.units import converted
from support.logs import COUNTED, MATLAB, PERIOD, TIMED, UNTIMED, screened, study, trial, write


def assert_is_the_trial(path, *notes, atol=1e-9, machine=None):
    result = screened(path, machine)
    assert result.fault is None and bool(result.notes) == bool(notes), result[1:]
    assert all(note in " ".join(result.notes) for note in notes), result.notes
    measured, applied = result.trial.log
    np.testing.assert_allclose(np.hstack([measured[:80], applied]), trial()[:, 1:], atol=atol)


def edited(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new, 1))
    return path


@pytest.mark.parametrize("form", [*TIMED, *UNTIMED, *COUNTED, *MATLAB])
def test_an_instruments_export(tmp_path, form):
    assert_is_the_trial(write(tmp_path, trial(), form), *["from um to mm", "from mV to V"] * (form == "brackets"))


@pytest.mark.parametrize("form", [*TIMED, *MATLAB])
def test_another_period_is_refused(tmp_path, form):
    with pytest.raises(InputError, match=r"0\.025 s apart, but a step is 0\.02 s"):
        screened(write(tmp_path, trial() * [1.25, 1, 1], form))


@pytest.mark.parametrize(("form", "period"), [("rigol", "2e-02"), ("labview, no time", "0.02")])
def test_a_period_that_is_stated_once_is_used(tmp_path, form, period):
    with pytest.raises(InputError, match=r"0\.01 s apart"):
        screened(edited(write(tmp_path, trial(), form), period, "0.01"))


@pytest.mark.parametrize("cell", ["", "nan", "#N/A", "Overload", "1e999", "-9999", "9.9e37", "1e300", "0"])
@pytest.mark.parametrize("column", [1, 2])
def test_a_bad_cell_costs_one_sample(tmp_path, cell, column):
    assert_is_the_trial(edited(write(tmp_path, trial()), f"{trial()[30, column]:f}", cell), "step 30", atol=0.01)


@pytest.mark.parametrize("form", ["csv", "bare"])
@pytest.mark.parametrize("row", [0, 41, 79])
def test_a_lost_or_repeated_row_costs_one_sample(tmp_path, form, row):
    assert_is_the_trial(write(tmp_path, np.delete(trial(), row, 0), form), f"step {row}", atol=0.02)
    if (form, row) != ("bare", 79):  # that one is the measurement after the last action
        assert_is_the_trial(write(tmp_path, np.insert(trial(), row, trial()[row], 0), form), "")


def test_a_file_that_is_cut_in_its_last_number(tmp_path):
    path = write(tmp_path, trial())
    path.write_text(path.read_text().rpartition(",")[0][:-5])
    assert_is_the_trial(path, "'position_mm' has no value at step 79", atol=0.02)


@pytest.mark.parametrize(("form", "shift"), [("csv", 0), ("csv", -7), ("bare", 0)])
def test_rows_before_and_after_the_trial_are_left_out(tmp_path, form, shift):
    rows = np.pad(trial(), [(7, 10), (0, 0)], "edge") * [0, 1, 1]
    rows[:, 0], rows[:7, 2] = PERIOD * (np.arange(97) + shift), 0
    assert_is_the_trial(write(tmp_path, rows, form), "7 steps", "9 steps after")


def test_rows_are_sorted_and_a_clock_may_jitter_or_drift(tmp_path):
    assert_is_the_trial(write(tmp_path, trial()[::-1]), "sorted")
    assert_is_the_trial(write(tmp_path, trial() * [1.03, 1, 1]), "taken for one step")
    jitter = np.random.default_rng(0).uniform(-0.3, 0.3, (80, 1)) * [PERIOD, 0, 0]
    assert_is_the_trial(write(tmp_path, trial() + jitter + [1.7e9, 0, 0]))
    assert_is_the_trial(write(tmp_path, np.c_[trial()[:, 0].round(), trial()[:, 1:]]), "does not tell its rows apart")


@pytest.mark.parametrize("early", [0, 13])
def test_a_faster_log_is_resampled_where_the_actions_switch(tmp_path, early):
    steps, (_, position, drive) = np.arange(-early, 400) / 5, trial().T
    rows = np.c_[
        PERIOD * (steps - steps[0]), np.interp(steps, range(80), position), drive[steps.astype(int)] * (steps >= 0)
    ]
    assert_is_the_trial(write(tmp_path, rows), "resampled", atol=1e-6)


def test_each_channel_has_its_own_time(tmp_path):
    (time, position, drive), path = trial().T, tmp_path / "log.csv"
    lines = [
        f"{t:f},{y:f}," if k < 80 else ",,"
        for k, (t, y) in enumerate(zip(*np.resize([time, position], (2, 80)), strict=True))
    ]
    lines = [f"{line}{k * PERIOD / 2:f},{drive[k // 2]:f}" for k, line in enumerate(lines + [",,"] * 80)]
    path.write_text("\n".join(["time,position_mm,time,drive_v", *lines]))
    assert_is_the_trial(path, "resampled")


def test_a_time_column_may_be_named(tmp_path):
    path = edited(write(tmp_path, trial()[::-1]), "time", "Uhr")
    assert_is_the_trial(path, "sorted by 'Uhr'", machine=attrs.evolve(study(), time_column="Uhr"))


def test_a_name_gives_the_unit_that_a_problem_does_not_state(tmp_path):
    path = edited(write(tmp_path, trial() * [1, 1000, 1]), "drive_v\n", "drive_v\ns,µm,V\n")
    assert_is_the_trial(path, "from µm to mm", machine=attrs.evolve(study(), units=("", "")))
    with pytest.raises(InputError, match="'position_mm' is in 'kg', but the problem's is in 'mm'"):
        screened(edited(path, "µm", "kg"))


@pytest.mark.parametrize(
    ("given", "wanted", "value"),
    [
        ("°C", "K", 274.15),
        ("C", "Deg F", 33.8),
        ("rad", "deg", 57.29578),
        ("rpm", "rad/s", 0.1047198),
        ("Nm", "mNm", 1e3),
    ],
)
def test_units(given, wanted, value):
    assert converted(np.ones(1), given, wanted) == pytest.approx([value])


@pytest.mark.parametrize(("given", "wanted"), [("Hz", "rpm"), ("deg", "%"), ("counts", "mm"), ("9**9**9", "m")])
def test_units_that_do_not_convert(given, wanted):
    with pytest.raises(InputError):
        converted(np.ones(1), given, wanted)


@pytest.mark.parametrize("end", ["5,", "5", "5,nan", "5,\n\n# done"])
def test_the_last_row_needs_no_action(tmp_path, end):
    (path := tmp_path / "log.csv").write_text(f"y,u\n1,2\n3,4\n{end}\n")
    machine = attrs.evolve(study(), bench=study().bench._replace(measurements=("y1",), actions=("u1",)))
    np.testing.assert_array_equal(np.hstack(read_log(path, machine).rows), [[1, 2], [3, 4], [5, np.nan]])


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (lambda rows: rows[::2], "at least one row for each step"),
        (lambda rows: np.vstack([rows, trial(seed=1)]), "several trials"),
        (lambda rows: rows * [1, 1, np.nan], "no step"),
        (lambda rows: rows * [1, np.nan, 1], "'position_mm' holds no number"),
        (lambda rows: rows[:0], "no step"),
    ],
    ids=range(5),
)
def test_a_log_that_cannot_be_read_is_named(tmp_path, rows, cause):
    with pytest.raises(InputError, match=cause):
        screened(write(tmp_path, rows(trial())))


def test_a_long_gap_is_not_interpolated_unasked(tmp_path):
    assert "too much to interpolate" in screened(write(tmp_path, np.delete(trial(), range(30, 40), 0))).fault


def test_matlab_files_that_cannot_be_read_get_advice(tmp_path):
    path = tmp_path / "log.mat"
    scipy.io.savemat(path, {"position": np.ones(80)})
    for data, cause in (path.read_bytes(), "Did you mean 'position'"), (b"MATLAB 7.3 MAT", "-v7"), (b"a,b", "damaged"):
        path.write_bytes(data)
        with pytest.raises(InputError, match=cause):
            screened(path)
