"""Speed and memory targets. Run all with `python -m benchmarks`, or one by its module name."""
