"""Our search against other tuners, on recorded trainings of real CNNs."""
