"""Speed and memory, each beside a baseline timed in the same run. Run `python -m benchmarks --help`."""
