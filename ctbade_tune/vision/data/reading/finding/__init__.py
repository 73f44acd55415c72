"""The first stage: from a source to labelled samples."""
