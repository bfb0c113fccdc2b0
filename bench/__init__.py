"""Benchmarks and the papers' figures. Run `python -m bench.speed` or `python -m bench.papers`."""
