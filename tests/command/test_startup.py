"""The command's cache of compiled programs is bounded."""

import os

from nestedoco_cli.startup import trim_cache


def test_the_programs_used_least_recently_are_deleted(tmp_path):
    used_and_written = {"read-cache": (9, 1), "old-cache": (2, 2), "new-cache": (3, 8), "notes.txt": (1, 1)}
    for name, times in used_and_written.items():
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, times)
    trim_cache(tmp_path, 250)
    assert {path.name for path in tmp_path.iterdir()} == {"read-cache", "new-cache", "notes.txt"}
