"""Speed and scale, each case beside its peer: `python -m benchmarks [CASE...]`."""
