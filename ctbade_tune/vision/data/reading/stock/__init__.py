"""After reading, these modules take stock of what lay beside the images and was not used."""
