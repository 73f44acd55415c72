"""`backbone="auto"`: heads, fine-tuning and training from scratch in one conditional space."""
