"""Networks, pretrained backbones and the one saved model."""
