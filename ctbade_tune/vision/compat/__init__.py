"""Everything that only the studies, models and programs of older releases need."""
