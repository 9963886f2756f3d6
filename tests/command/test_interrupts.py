"""Ctrl-C, in a process of its own."""

import os
import signal
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="it sends POSIX signals")

# Each script says when it is ready, and then waits. The first stands for a slow import.
IMPORTING = """
class Slow:
    def find_spec(self, name, *_):
        if name == "jax":
            print(flush=True)
            time.sleep(60)
sys.meta_path.insert(0, Slow())
sys.argv[1:] = ["demo"]
from nestedoco_cli.main import main
sys.exit(main())
"""
# Like a compilation, this hash lets other threads run, but no signal handler.
COMPUTING = """
interrupts.take_over()
with interrupts.cleaning(lambda: os.remove("stray")):
    open("stray", "w").close()
    print(flush=True)
    hashlib.pbkdf2_hmac("sha256", b"", b"", 10**9)
"""
WRITING = """
interrupts.take_over()
interrupts.finish()
print(flush=True)
time.sleep(0.3)
"""


@pytest.mark.parametrize(("script", "code"), [(IMPORTING, 130), (COMPUTING, 130), (WRITING, 0)], ids=range(3))
def test_ctrl_c_ends_the_process_cleanly_unless_it_is_writing_its_results(tmp_path, script, code):
    prelude = "import hashlib, os, signal, sys, time\nsignal.signal(2, signal.default_int_handler)\n"
    command = [sys.executable, "-c", f"{prelude}from nestedoco_cli import interrupts\n{script}"]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    with subprocess.Popen(
        command, cwd=tmp_path, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as run:
        try:
            run.stdout.readline()
            run.send_signal(signal.SIGINT)
            errors = run.communicate(timeout=20)[1]
        finally:
            run.kill()
    assert (run.returncode, errors) == (code, b"nestedoco: interrupted\n" * bool(code))
    assert not list(tmp_path.iterdir())
