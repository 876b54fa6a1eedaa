"""The models of the weights and of the outcome, each kind behind one interface: see `base`."""
