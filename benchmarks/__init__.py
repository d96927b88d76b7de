"""The measurements behind the docs' figures. Each module runs as `python -m benchmarks.NAME`."""
