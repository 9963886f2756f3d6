"""The oracles' J, kept on disk, since the slowest takes over a minute."""

import hashlib
from pathlib import Path

from benchmarks.field.case import Case

_HERE = Path(__file__).parent


def oracle_cost(name: str, case: Case, folder: Path) -> float:
    """The file is named after the code that defines the cases and the oracle, so an edit cannot leave it stale."""
    sources = [_HERE / "case.py", _HERE / "oracle.py", *sorted(_HERE.glob("cases/*.py"))]
    digest = hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()
    path = folder / f"{name}-{digest[:12]}.txt"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        path.write_text(repr(case.oracle(case)))
    return float(path.read_text())
