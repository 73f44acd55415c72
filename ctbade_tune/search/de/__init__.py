"""CTbADE as published, and its eight rivals."""
