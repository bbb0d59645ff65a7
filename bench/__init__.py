"""Benchmarks beside other libraries: `python -m bench` and `python -m bench.gradients`."""
