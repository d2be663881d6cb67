"""Speed and scale, measured beside OpenTURNS. Run `python -m benchmarks.speed --help`."""
