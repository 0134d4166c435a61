// The array types of the core's interface.
#pragma once

#include <Eigen/Core>

namespace osscal {

using Index = Eigen::Index;
using Vector = Eigen::VectorXd;
// Row-major, as NumPy: a row is a run, a site or a point of a batch.
using Matrix = Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;
using VectorView = Eigen::Ref<const Vector>;
using MatrixView = Eigen::Ref<const Matrix>;

inline constexpr double kLogTwoPi = 1.8378770664093454836;

}  // namespace osscal
