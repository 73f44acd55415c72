"""What `tune` asks of the thing that trains."""
