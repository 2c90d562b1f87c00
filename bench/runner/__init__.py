"""The benchmark runner behind `make bench`."""
