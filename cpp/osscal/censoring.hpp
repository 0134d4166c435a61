// The chance that correlated normal values all lie beyond their limits, by expectation propagation
// (Minka 2001; Cunningham, Hennig and Lacoste-Julien 2011). It is exact for independent ones.
#pragma once

#include "osscal/types.hpp"

namespace osscal {

// log Φ(z), however far below zero z lies.
double log_normal_cdf(double z);

// Each limit is replaced by a normal measurement that has the same effect on the other values.
struct Orthant {
  double log_probability;
  Vector value, variance;  // of those measurements
};

// For x ~ N(0, covariance) and the events side_i·(x_i − limit_i) > 0: a few times n³ flops.
Orthant orthant(const Eigen::MatrixXd& covariance, const Vector& limit, const Vector& side);

}  // namespace osscal
