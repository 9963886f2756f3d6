"""The learner on plants that other projects wrote: `python -m benchmarks.field [NAME ...]`."""
