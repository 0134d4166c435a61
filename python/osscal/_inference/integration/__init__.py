"""Integration over the hyperparameters of the bias, the noise and the errors.

A population of Gibbs chains draws the parameters and the hyperparameters jointly. The draws of the
hyperparameters are condensed into a few dozen weighted nodes, which turn the integral into a finite
sum: a fixed function of the parameters that any sampler can draw from exactly.
"""
