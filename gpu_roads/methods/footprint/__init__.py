"""Hu et al. 2007: road trees that grow by spoke-wheel footprints."""
