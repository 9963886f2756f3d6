"""Files as they come, through the readers of each command."""

import shutil

import numpy as np
import openpyxl
import pytest
from matplotlib.figure import Figure

import nestedoco as no
import nestedoco_control as nc
from nestedoco_cli.output import Output
from nestedoco_cli.reading.sweep_file import read_sweep
from nestedoco_cli.reading.tables import read_table
from nestedoco_control.experiments.scenarios import scenario
from support.command import EXAMPLES, nestedoco


@pytest.fixture
def write(tmp_path):
    def write(text, name="table.csv"):
        (tmp_path / name).write_text(text, "utf-8")
        return tmp_path / name

    return write


@pytest.mark.parametrize("units", ["l,-", "m³/h,€", "kg,bushels"])
def test_a_row_of_units_is_left_out(write, units):
    assert read_table(write(f"a,b\n{units}\n1,2\n"), ["a"]).numbers("a").tolist() == [1]


@pytest.mark.parametrize("row", ["-,-", "firkins,bushels"])
def test_a_row_that_may_be_units_is_refused(write, row):
    with pytest.raises(no.InputError, match=r"row 2, column 'a'.*If the row holds units"):
        read_table(write(f"a,b\n{row}\n1,2\n"), ["a"]).numbers("a")


def test_a_count_of_steps_is_no_total(write, caplog):
    assert len(read_table(write("step;x\n0;1,5\n1;1,5\n2;1,5\n3;1,5\n"), ["x"])) == 4
    assert not caplog.messages


def test_decimal_commas_in_a_workbook_put_a_point_in_doubt(tmp_path):
    book = openpyxl.Workbook()
    for row in ["plots", "rain"], ["2.248", "1,5"]:
        book.active.append(row)
    book.save(path := tmp_path / "table.xlsx")
    with pytest.raises(no.InputError, match="ambiguous"):
        read_table(path, ["plots"]).numbers("plots")


def test_letters_that_the_font_lacks_get_one_note(tmp_path, caplog):
    figure = Figure(figsize=(1, 1))
    figure.text(0, 0, "収量", family="DejaVu Sans")
    Output(tmp_path).figure("a.png", figure)
    assert len(caplog.messages) == 1 and "drawn as boxes" in caplog.text


def test_next_spares_a_table_that_only_run_reads(write, tmp_path):
    write("draw_l,room_c\n", "plan.csv")
    problem = write((EXAMPLES / "heater.toml").read_text().replace("heater.csv", "plan.csv"), "heater.toml")
    assert "would overwrite" in nestedoco("next", problem, "--state", tmp_path / "s", "--out", tmp_path).refusal


def swept(write, name, noise="process_noise = 0.1"):
    (entry,) = read_sweep(write(f'[[problem]]\nfile = "{name}"\n{noise}', "sweep.toml")).arguments["problems"]
    return scenario({key: value for key, value in entry.items() if key not in ("name", "process_noise")}, None)


def test_a_sweep_takes_a_file_with_outputs(write, tmp_path):
    for name in "stage.toml", "stage.csv":
        shutil.copy(EXAMPLES / name, tmp_path)
    made = swept(write, "stage.toml")
    assert isinstance(made.simulator.dynamics, nc.LinearModel) and made.problem.limits[1] == 2
    with pytest.raises(no.InputError, match="nothing to learn"):
        swept(write, "stage.toml", noise="")


def test_a_sweep_takes_a_function_with_recorded_disturbances(write):
    write("def f(x, u, t):\n    return x / 2 + u\n", "tank.py")
    write("w\n1\n2\n4\n9\n")
    write(
        'model = {function = "tank:f", x0 = 0}\ncost = {Q = 1, R = 1}\ntrials = {horizon = 2}\n'
        'disturbance = {file = "table.csv", columns = "w"}',
        "tank.toml",
    )
    made = swept(write, "tank.toml", noise="")
    assert made.simulator.dynamics(4, 1, 0) == 3
    np.testing.assert_array_equal(made.disturbances(0)[..., 0], [[1, 2], [4, 9]])
