"""Zhang 2006: spectral clusters, angular texture and the Radon transform."""
