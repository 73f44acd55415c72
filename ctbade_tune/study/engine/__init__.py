"""The engine proposes, schedules and records a study's trials."""
