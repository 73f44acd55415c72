"""From what users have on disk to an `ImageSet`."""
