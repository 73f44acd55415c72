"""Networks, the saved classifier, and its exports."""
