"""The a priori error estimates of Leyffer and Manns's paper."""
