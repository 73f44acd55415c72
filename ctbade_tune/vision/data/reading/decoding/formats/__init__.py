"""Each module here opens one kind of file, from its bytes to its pictures."""
