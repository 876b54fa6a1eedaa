"""From a stage to its records: folds, the two fits, the four estimators, their influence, and overlap."""
