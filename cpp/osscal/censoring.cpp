#include "osscal/censoring.hpp"

#include <Eigen/Cholesky>
#include <algorithm>
#include <cmath>

namespace osscal {
namespace {

constexpr int kMostPasses = 50;
// Of a value's mean, in its sds. The probability's error is about the square of this.
constexpr double kSettled = 1e-6;
// The share of a variance that a limit removes stays this far from 0 and from 1, so that a
// measurement's variance is finite and positive.
constexpr double kLeastShare = 1e-9;
// Below this Φ is taken from Laplace's continued fraction, whose 12 terms then reach rounding
// error.
constexpr double kFarTail = -8.0;

// A standard normal that is cut off below −z has the mean ρ = φ(z)/Φ(z).
struct Truncation {
  double log_probability, gap;  // log Φ(z), and z + ρ
  double share;                 // of the variance that is removed: ρ·(z + ρ)

  explicit Truncation(double z) {
    const double log_height = -0.5 * (z * z + kLogTwoPi);
    if (z < kFarTail) {
      gap = 0.0;
      for (int k = 12; k > 0; --k) gap = k / (gap - z);
      log_probability = log_height - std::log(gap - z);
    } else {
      log_probability = std::log(0.5 * std::erfc(-z / std::sqrt(2.0)));
      gap = z + std::exp(log_height - log_probability);
    }
    share = std::clamp((gap - z) * gap, kLeastShare, 1.0 - kLeastShare);
  }
};

}  // namespace

double log_normal_cdf(double z) { return Truncation(z).log_probability; }

// A value's cavity N(m, s) is its distribution given the other measurements. With z = side·(m −
// limit)/√s, the measurement that matches the cut cavity's moments has the value m + side·√s/gap
// and the variance s·(1/share − 1).
Orthant orthant(const Eigen::MatrixXd& covariance, const Vector& limit, const Vector& side) {
  const Index n = limit.size();
  Eigen::MatrixXd given = covariance;  // given all the measurements, as is `mean`
  Vector mean = Vector::Zero(n), precision = mean, value = mean, log_factor = mean, column(n);
  bool has_moved = true;
  for (int pass = 0; pass < kMostPasses && has_moved; ++pass) {
    has_moved = false;
    for (Index i = 0; i < n; ++i) {
      const double own = given(i, i), s = own / std::max(1.0 - own * precision[i], kLeastShare);
      const double m = mean[i] + s * precision[i] * (mean[i] - value[i]), sd = std::sqrt(s);
      const Truncation cut(side[i] * (m - limit[i]) / sd);
      const double shift = m + side[i] * sd * cut.share / cut.gap - mean[i];
      const double left = s * (1.0 - cut.share);
      value[i] = m + side[i] * sd / cut.gap;
      precision[i] = cut.share / left;
      // The measurement's density under the cavity, times this factor, is the cut's probability.
      log_factor[i] = cut.log_probability +
                      0.5 * (kLogTwoPi + std::log(s / cut.share) + cut.share / (cut.gap * cut.gap));
      column = given.col(i) / own;
      given.noalias() += (left - own) * column * column.transpose();
      mean += shift * column;
      has_moved |= std::abs(shift) > kSettled * sd || std::abs(left - own) > kSettled * s;
    }
  }
  given = covariance;
  given.diagonal() += precision.cwiseInverse();
  const Eigen::LLT<Eigen::Ref<Eigen::MatrixXd>> factor(given);
  const double misfit = factor.matrixL().solve(value).squaredNorm();
  const double log_density =
      -0.5 * (static_cast<double>(n) * kLogTwoPi + misfit) - given.diagonal().array().log().sum();
  return {log_density + log_factor.sum(), value, precision.cwiseInverse()};
}

}  // namespace osscal
