"""The last stage joins samples and their pictures into an `ImageSet`, and finds its patients."""
