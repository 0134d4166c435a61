"""Surrogates of whole curves: at each site a few shapes, and a Gaussian process for each one."""
