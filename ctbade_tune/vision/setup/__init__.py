"""This package turns a trainer's arguments into its data, backbones and space for a study."""
