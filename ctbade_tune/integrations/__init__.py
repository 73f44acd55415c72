"""The default search inside other libraries."""
