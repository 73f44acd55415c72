"""The last stage: from samples and pictures to an `ImageSet` with its patients."""
