"""This package fits networks. It has the one loop, augmentation, folds and the feature cache."""
