"""The job of `backbone="auto"`: what to train in the time that there is, and how to blend it."""
