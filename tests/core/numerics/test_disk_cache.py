"""The cache of compiled programs serves a later process, and is bounded."""

import os
import subprocess
import sys

from nestedoco.numerics.disk_cache import trim_cache

SCRIPT = """
import jax, nestedoco as no
jax.jit(lambda x: -x)(1.0)  # an earlier compilation must not keep the cache off
hits = []
jax.monitoring.register_event_listener(lambda event, **_: hits.append(event.endswith("cache_hits")))
print(no.cache_compilations(), no.Box([0], [3]).project([6])[0], any(hits))
"""


def test_a_second_process_loads_what_the_first_compiled(tmp_path):
    def run(home):
        environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
        environment["XDG_CACHE_HOME"] = str(home)
        return subprocess.check_output([sys.executable, "-c", SCRIPT], env=environment, text=True).split()

    assert [run(tmp_path) for _ in range(2)] == [[str(tmp_path / "nestedoco"), "3.0", hit] for hit in ("False", "True")]
    (tmp_path / "a-file").touch()
    assert run(tmp_path / "a-file") == ["None", "3.0", "False"]


def test_the_programs_used_least_recently_are_deleted(tmp_path):
    used_and_written = {"read-cache": (9, 1), "old-cache": (2, 2), "new-cache": (3, 8), "notes.txt": (1, 1)}
    for name, times in used_and_written.items():
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, times)
    trim_cache(tmp_path, 250)
    assert {path.name for path in tmp_path.iterdir()} == {"read-cache", "new-cache", "notes.txt"}
