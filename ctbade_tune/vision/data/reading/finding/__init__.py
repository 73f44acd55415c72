"""The first stage finds a source's samples and their labels."""
