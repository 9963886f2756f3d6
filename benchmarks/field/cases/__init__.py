"""The cases by name. Each is imported on use, since each needs another project's package."""

import importlib

from benchmarks.field.case import Case

NAMES = (
    *("tclab", "tclab_floor", "pendulum", "ball_screw", "delay", "double_pendulum", "acrobot", "mountain_car"),
    *("mountain_car_stops", "cart_pole", "crazyflie", "reactor", "arm"),
)


def case_named(name: str) -> Case:
    if name.startswith("tclab"):
        return importlib.import_module(f"{__name__}.heaters").heaters(centred=name == "tclab")
    if name.startswith("mountain_car"):
        return importlib.import_module(f"{__name__}.mountain_car").mountain_car(stops_stated=name != "mountain_car")
    return getattr(importlib.import_module(f"{__name__}.{name}"), name)()
