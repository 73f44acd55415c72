"""What all benchmarks share: their folders, a cache of runs, tuners, and the docs' tables."""
