// The terms of log N(y; 0, scale·A) with A = R(θ) + diag(g), as the surrogates need them.
#pragma once

#include "osscal/cholesky.hpp"
#include "osscal/kernel.hpp"

namespace osscal {

// A reusable workspace of two packed triangles, 8n² bytes.
class Gaussian {
 public:
  // x: n × d, θ: d, g and y: n. n³/3 flops. False if A is not positive definite.
  [[nodiscard]] bool factor(const MatrixView& x, const VectorView& theta, Kernel kernel,
                            const VectorView& g, const VectorView& y, const Runtime& runtime);

  double quadratic() const { return quadratic_; }  // yᵀA⁻¹y
  double log_determinant() const { return cholesky_.log_determinant(); }
  const Vector& alpha() const { return alpha_; }  // A⁻¹y, padded with zeros

  // The average-information approximation to minus the Hessian of the profile log-likelihood, in
  // (log θ, log g) for a constant g. Call it before gradient().
  Eigen::MatrixXd information(double g, const Runtime& runtime);

  struct Gradient {
    Vector log_theta;  // d
    Vector g;          // n
  };
  // 2n³/3 flops. Consumes the factor. With m `probes` it takes 2m·n², and its traces are estimates:
  // a search over d variables then stops about d/2m log units short of the peak.
  Gradient gradient(double scale, const Runtime& runtime, Index probes = 0);

 private:
  ScaledPoints x_;
  Cholesky cholesky_;
  Panels scratch_;
  Vector alpha_;
  double quadratic_ = 0.0;
};

// y with zeros up to a whole number of panels.
inline Vector pad(const VectorView& y) {
  Vector result = Vector::Zero(padded(y.size()));
  result.head(y.size()) = y;
  return result;
}

// The diagonal of A⁻¹, n entries, with `upper` as scratch.
Vector inverse_diagonal(const Cholesky& cholesky, Index n, Panels& upper, const Runtime& runtime);

}  // namespace osscal
