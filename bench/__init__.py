"""Benchmarks beside other libraries: `python -m bench`, `bench.gradients`, `bench.photographs`."""
