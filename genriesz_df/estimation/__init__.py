"""The representer, the outcome model, the four estimators and their influence."""
