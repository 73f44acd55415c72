"""Any training script as a trainer: its sweep file, its command, its process and its scores."""
