"""Files as they come, through the readers of each command."""

import json
import shutil
from types import SimpleNamespace

import numpy as np
import openpyxl
import pytest
from matplotlib.figure import Figure

import nestedoco as no
import nestedoco_control as nc
from nestedoco_cli.output import Output
from nestedoco_cli.reading.sweep_file import read_sweep
from nestedoco_cli.reading.tables import read_table
from nestedoco_cli.reading.task_table import read_task_table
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


def test_dates_are_text_however_they_are_written(write):
    def features(*dates):
        rows = "".join(f"a,{date},{k}\n" for k, date in enumerate(dates * 2))
        return read_task_table(write(f"t,day,y\n{rows}"), "t", "y", [], None).features

    assert features("13.03.2024", "14.03.2024").tolist() == features("2024-03-13", "2024-03-14").tolist()


def test_values_that_look_alike_are_noted(write, caplog):
    table = read_task_table(write("t,soil,y\nNorth,clay,1\nnorth,clay,5\nNorth,Clay.,2\n"), "t", "y", [], None)
    assert list(table.rows_by_task) == ["North", "north"]
    assert "'North' and 'north'" in caplog.text and "'clay' and 'Clay.'" in caplog.text


@pytest.mark.parametrize(
    ("row", "cause"), [("a,,2", r"row 3, column 'x' is empty.*--ignore"), ("a,1,1e308", "row 3, column 'y' holds 1e")]
)
def test_a_bad_cell_of_a_task_is_placed(write, row, cause):
    with pytest.raises(no.InputError, match=cause):
        read_task_table(write(f"t,x,y\na,1,1\n{row}\n"), "t", "y", [], None)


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


@pytest.mark.parametrize(
    ("outcomes", "tasks"), [(["interrupted"], 1), (["finished", "interrupted"], 2), (["finished"], 2)]
)
def test_an_interrupted_meta_keeps_what_is_finished(write, tmp_path, monkeypatch, outcomes, tasks):
    codes = iter(outcomes)

    def meta_ridge(given, method):
        if (code := next(codes, None)) is None:
            raise KeyboardInterrupt
        finished = given if code == "finished" else given[:1]
        return SimpleNamespace(predictions=[y for _, y in finished], status=no.Status(code == "finished", code, ""))

    monkeypatch.setattr(no, "meta_ridge", meta_ridge)
    monkeypatch.setattr(Output, "figure", lambda *arguments: None)
    data = write("t,y\na,1\na,5\nb,2\nb,9\n")
    outcome = nestedoco("meta", data, "--task", "t", "--target", "y", "--out", tmp_path, "--json")
    values = json.loads(outcome.out)
    assert (outcome.code, values["tasks"], values["mse"]) == (130, tasks, {"nested": 0})
