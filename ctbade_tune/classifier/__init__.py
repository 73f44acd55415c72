"""The whole classifier job: tune, build the ensemble, score it, and check it elsewhere."""
