"""Running a study: trials, the journal, workers, and the MLflow mirror."""
