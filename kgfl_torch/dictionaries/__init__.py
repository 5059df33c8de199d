"""Feature maps for phi, theta and gamma, all under the contract in `base`."""
