"""Measure iGPC's regret against the number of trials N and the horizon T, beside its bounds."""

import argparse

import numpy as np

import nestedoco as no
import nestedoco_control as nc
from nestedoco_cli.output import Output
from nestedoco_cli.report import SUMMARY, Report, aligned, conclude


def _table(rates: tuple[no.Rate, no.Rate], bounds: dict[str, str]) -> dict[str, np.ndarray]:
    """The rows against N and then against T. `bounds` gives each further column's name in the rates."""
    tables = [
        {
            "variable": [symbol] * len(rate.sizes),
            "size": rate.sizes,
            "regret": rate.mean,
            "standard_error": rate.standard_error,
            **{column: rate.bounds[name] for column, name in bounds.items()},
        }
        for symbol, rate in zip("NT", rates, strict=True)
    ]
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


def _lines(heading: str, columns: dict[str, np.ndarray], rates: tuple[no.Rate, no.Rate]) -> list[str]:
    rows = aligned([list(columns), *zip(*columns.values(), strict=True)])
    return [heading, *rows, *aligned([("slope in N", rates[0].slope), ("slope in T", rates[1].slope)]), ""]


def execute(arguments: argparse.Namespace) -> Report:
    output = Output(arguments.out)
    output.claim("rates.csv", "worst_case.csv", "rates.png", "rates.pdf", SUMMARY)
    rates = nc.regret_rates(seeds=arguments.seeds, seed=arguments.seed)
    columns = _table(rates, {"certificate": "certificate", "bound": "a-priori bound"})
    output.table("rates.csv", columns)
    worst = nc.regret_rates(seeds=arguments.seeds, seed=arguments.seed, worst_case=True)
    worst_columns = _table(worst, {"lower_bound": "lower bound", "bound": "a-priori bound"})
    output.table("worst_case.csv", worst_columns)
    figure = no.plot_rates(*rates, *worst)
    output.figure("rates.png", figure)
    output.figure("rates.pdf", figure)

    lines = [
        *_lines("A quadratic cost", columns, rates),
        *_lines("The worst case, in which no controller's expected regret is below lower_bound", worst_columns, worst),
        "The bounds have the slope -0.5.",
    ]
    values = {"slope_n": rates[0].slope, "slope_t": rates[1].slope, "seeds": arguments.seeds, "table": columns}
    worst_values = {"slope_n": worst[0].slope, "slope_t": worst[1].slope, "table": worst_columns}
    return conclude(output, {**values, "worst_case": worst_values}, lines)
