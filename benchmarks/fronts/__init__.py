"""Score against size or time: the whole front, and the best under a limit."""
