"""Image models of timm and transformers: their files, their preprocessing and their stages."""
