// The separable Gaussian correlation R(a, b) = exp(−Σ_l (a_l − b_l)²/θ_l) and its derivatives.
#pragma once

#include "osscal/panels.hpp"
#include "osscal/runtime.hpp"

namespace osscal {

// n points divided by √θ, stored in panels: one coordinate of a panel's points is contiguous.
class ScaledPoints {
 public:
  void assign(const MatrixView& points, const VectorView& theta);

  Index size() const { return size_; }
  Index dimension() const { return dimension_; }
  Index panels() const { return panel_count(size_); }
  // Coordinate l of the panel's points is at [l·kPanelRows].
  const double* panel(Index index) const { return data_.data() + index * dimension_ * kPanelRows; }
  // Coordinate l of the point is at [l·kPanelRows].
  const double* point(Index index) const { return panel(index / kPanelRows) + index % kPanelRows; }

 private:
  Index size_ = 0, dimension_ = 0;
  Vector data_;
};

// The correlations of a panel of points with one point.
EIGEN_ALWAYS_INLINE Strip correlation(const double* panel, const double* point, Index dimension) {
  Strip distance = Strip::of(0.0);
  for (Index l = 0; l < dimension * kPanelRows; l += kPanelRows) {
    const Strip difference = Strip::at(panel + l) - Strip::of(point[l]);
    distance = fused(difference, difference, distance);
  }
  return exp_negative(distance);
}

// lower = scale·R + diag(diagonal), n × n, padded with the identity.
void fill_covariance(const ScaledPoints& x, double scale, const VectorView& diagonal, Panels& lower,
                     const Runtime& runtime);

// rows = R(a, b), with zeros in the padding columns, and products = R(a, b)·weights, padded.
void fill_cross_correlation(const ScaledPoints& a, const ScaledPoints& b, const Vector& weights,
                            Panels& rows, Vector& products, const Runtime& runtime);

// ½·Σ_ij (α_i·α_j/scale − A⁻¹_ij)·∂R_ij/∂log θ_l for each l: the gradient of log N(y; 0, scale·A)
// when α = A⁻¹y. Overwrites `inverse`, the lower triangle of A⁻¹.
Vector lengthscale_gradient(const ScaledPoints& x, const Vector& alpha, double scale,
                            Panels& inverse, const Runtime& runtime);

// Row l of `rows` becomes (∂R/∂log θ_l)·α.
void fill_derivative_products(const ScaledPoints& x, const Vector& alpha, Panels& rows,
                              const Runtime& runtime);

}  // namespace osscal
