"""From files to an `ImageSet`, its splits and its audit. Nothing here needs torch."""
