"""From an identified plant to chains: relative degrees, outputs, and the terms of z, zeta and eta."""
