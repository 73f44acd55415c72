"""How a trainer's arguments become its data, backbones and space, for a new or a stored study."""
