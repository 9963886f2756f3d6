"""Compile an exported controller, and call it."""

import ctypes
import shutil
import subprocess
import uuid

import numpy as np

STRICT = "-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic"
OK, LOST, OVER = range(3)

_SIZES = """
#include "controller.h"
const long sizes[] = {
    sizeof(controller_state), CONTROLLER_ACTIONS, CONTROLLER_STATES, CONTROLLER_HAS_GPC, CONTROLLER_HAS_GUARD
};
"""


def build(directory, program, *flags):
    """Compile C of the caller's own with the controller. Without a compiler this fails: it must never skip."""
    assert shutil.which("cc"), "the tests of the export need a C compiler, called cc"
    (directory / "caller.c").write_text(program)
    output = directory / uuid.uuid4().hex  # a library's name is loaded only once
    command = ["cc", *STRICT, *flags, "caller.c", "controller.c", "-o", output, "-lm"]
    done = subprocess.run(command, cwd=directory, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0 and not done.stderr, done.stderr
    return output


class Exported:
    """The C in a directory, with the methods of a `Controller`."""

    def __init__(self, directory, *flags):
        self.library = ctypes.CDLL(build(directory, _SIZES, "-shared", "-fPIC", *flags))
        size, self.du, self.states, self.has_gpc, self.has_guard = (ctypes.c_long * 5).in_dll(self.library, "sizes")
        self.state = np.full(size // 8 + 1, np.nan)

    def begin_trial(self):
        self.library.controller_reset(self.state.ctypes)
        self.statuses = []

    def act(self, measured):
        y, u = np.array(measured, float), np.full(self.du, np.nan)
        self.statuses.append(self.library.controller_step(self.state.ctypes, y.ctypes, u.ctypes))
        return u


def actions_on(machine, controller, steps):
    """Those of one trial, of a `Controller` or an `Exported`."""
    controller.begin_trial()
    measured, actions = machine.reset(), []
    for _ in range(steps):
        actions.append(controller.act(measured))
        measured = machine.step(actions[-1])
    return np.array(actions)
