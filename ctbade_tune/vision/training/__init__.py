"""How networks are fitted: the one loop, augmentation, the folds and the one feature cache."""
