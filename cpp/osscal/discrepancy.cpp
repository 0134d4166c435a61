#include "osscal/discrepancy.hpp"

#include <cmath>

#include "osscal/gaussian.hpp"

namespace osscal {

Matrix correlate(const MatrixView& x, const VectorView& theta, Kernel kernel,
                 const MatrixView& normals, const Runtime& runtime) {
  Matrix draws = Matrix::Constant(normals.rows(), x.rows(), std::nan(""));
  runtime.for_each_matrix(1, x.rows(), [&](Index, int, const Runtime& inner) {
    ScaledPoints scaled;
    Cholesky cholesky;
    scaled.assign(x, theta, kernel);
    fill_covariance(scaled, 1.0, Vector::Constant(x.rows(), kBiasJitter), cholesky.matrix(), inner);
    if (!cholesky.factor(inner)) return;
    inner.for_each(normals.rows(), [&](Index b, int, const Runtime&) {
      Vector z = pad(normals.row(b));
      cholesky.multiply(z);
      draws.row(b) = z.head(x.rows());
    });
  });
  return draws;
}

}  // namespace osscal
