"""Learn on plants that other projects wrote, and print and draw J over the oracle's."""

import argparse
import sys
from pathlib import Path

import nestedoco as no
import nestedoco_control as nc
from benchmarks.field.cache import oracle_cost
from benchmarks.field.cases import NAMES, case_named
from benchmarks.field.figure import plot
from benchmarks.field.runs import run
from benchmarks.field.table import row
from benchmarks.report import print_tables
from nestedoco_control.methods.registry import METHODS

RESULTS = Path("results/field")


def count(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.field", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)} (default: all)")
    parser.add_argument("--seeds", type=count, default=5, metavar="N", help="for a case with noise (default: 5)")
    parser.add_argument("--trials", type=count, metavar="N", help="default: up to the last of each case's target")
    parser.add_argument("--method", choices=METHODS, default="adaptive", help="default: adaptive")
    parser.add_argument("--ablate", action="store_true", help="also run the adaptive method without GPC")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.names if name not in NAMES]:
        parser.error(f"there is no case {unknown[0]!r}: choose from {', '.join(NAMES)}")
    return arguments


def main() -> None:
    no.tune_xla()
    arguments, rows, curves = _arguments(), [], {}
    for name in arguments.names or NAMES:
        case = case_named(name)
        oracle = oracle_cost(name, case, RESULTS / "oracles")
        print(f"{name}: the oracle's J is {oracle:.5g}", file=sys.stderr)
        sizes = arguments.seeds, arguments.trials or case.target.last
        runs = run(name, case, oracle, arguments.method, *sizes)
        ablated = run(f"{name} without GPC", case, oracle, nc.Adaptive(gpc=False), *sizes) if arguments.ablate else None
        rows.append(row(name, case.target, oracle, runs, ablated))
        curves[name] = case.target, runs.ratios
    print_tables(rows)
    print("\nCosts are J over the oracle's: the median over seeds, or the worst of any seed in the target's trials.")
    plot(curves).savefig(path := RESULTS / "field.png")
    print(f"The figure is {path}.")


if __name__ == "__main__":
    main()
