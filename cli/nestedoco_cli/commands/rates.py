"""Measure iGPC's regret against the number of trials N and the horizon T, beside its bounds."""

import argparse

import numpy as np

import nestedoco as no
import nestedoco_control as nc
from nestedoco_cli import options
from nestedoco_cli.output import Output
from nestedoco_cli.report import SUMMARY, Report, aligned, conclude


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seeds", type=options.whole(2, 1024), default=32, help="draws at each size (default: 32)")
    options.add_seed(parser, "the draws")


def execute(arguments: argparse.Namespace) -> Report:
    output = Output(arguments.out)
    output.claim("rates.csv", "rates.png", "rates.pdf", SUMMARY)
    in_n, in_t = rates = nc.regret_rates(seeds=arguments.seeds, seed=arguments.seed)
    tables = [
        {
            "variable": [symbol] * len(rate.sizes),
            "size": rate.sizes,
            "regret": rate.mean,
            "standard_error": rate.standard_error,
            "certificate": rate.bounds["certificate"],
            "bound": rate.bounds["a-priori bound"],
        }
        for symbol, rate in zip("NT", rates, strict=True)
    ]
    columns = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
    output.table("rates.csv", columns)
    figure = no.plot_rates(*rates)
    output.figure("rates.png", figure)
    output.figure("rates.pdf", figure)

    slopes = {"slope_n": in_n.slope, "slope_t": in_t.slope}
    lines = [*aligned([list(columns), *zip(*columns.values(), strict=True)]), ""]
    lines += aligned([("slope in N", in_n.slope), ("slope in T", in_t.slope), ("slope of the bounds", -0.5)])
    return conclude(output, {**slopes, "seeds": arguments.seeds, "table": columns}, lines)
