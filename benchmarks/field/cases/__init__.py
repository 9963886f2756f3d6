"""The cases by name. The method was developed on some, and met the held-out ones only when it was finished."""

from collections.abc import Callable
from functools import partial

from benchmarks.field.case import Case
from benchmarks.field.cases.acrobot import acrobot
from benchmarks.field.cases.ball_screw import ball_screw
from benchmarks.field.cases.delay import delay
from benchmarks.field.cases.double_pendulum import double_pendulum
from benchmarks.field.cases.heaters import heaters
from benchmarks.field.cases.mountain_car import mountain_car
from benchmarks.field.cases.pendulum import pendulum

DEVELOPMENT: dict[str, Callable[[], Case]] = {
    "tclab": heaters,
    "tclab_floor": partial(heaters, centred=False),
    "pendulum": pendulum,
    "ball_screw": ball_screw,
    "delay": delay,
}
HELD_OUT: dict[str, Callable[[], Case]] = {
    "double_pendulum": double_pendulum,
    "mountain_car": mountain_car,
    "acrobot": acrobot,
}
CASES = DEVELOPMENT | HELD_OUT
