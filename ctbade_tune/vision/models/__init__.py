"""This package has the networks, the pretrained backbones and the one saved model."""
