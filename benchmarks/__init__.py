"""What `make bench` measures, with a module for each topic of docs/benchmarks.md."""
