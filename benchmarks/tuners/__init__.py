"""Our search against other tuners, on recorded trainings."""
