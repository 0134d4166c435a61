// Prior draws of the bias.
#pragma once

#include "osscal/field.hpp"
#include "osscal/runtime.hpp"

namespace osscal {

// Prior draws of a bias with τ² = 1 at the distinct sites x: each row z of `normals` becomes L·z,
// where L·Lᵀ = R(θ) + kBiasJitter·I. NaN if that is not positive definite.
Matrix correlate(const MatrixView& x, const VectorView& theta, Kernel kernel,
                 const MatrixView& normals, const Runtime& runtime);

}  // namespace osscal
