"""Tasks in which every one of 10 to 60 parameters matters."""
