#include "osscal/tails.hpp"

#include <algorithm>
#include <cmath>
#include <random>

#include "osscal/censoring.hpp"
#include "osscal/covariance.hpp"

namespace osscal {
namespace {

constexpr double kLeastWeight = 1e-30;  // a Gamma of a small shape underflows

// One row given the others: it lies `gap` from their prediction, which has the variance `doubt`.
struct Cavity {
  double gap, doubt, noise;
  Index side;

  double log_likelihood(double weight) const {
    const double variance = doubt + noise / weight;
    if (side != 0) return log_normal_cdf(static_cast<double>(-side) * gap / std::sqrt(variance));
    return -0.5 * (std::log(variance) + gap * gap / variance);
  }
};

// Two independent proposals: the prior, which is the posterior where the doubt hides the noise, and
// the conjugate Gamma, which is the posterior where there is no doubt.
double redrawn(double weight, double freedom, const Cavity& cavity, std::mt19937_64& engine) {
  for (const double seen : {0.0, 1.0}) {
    const double square = seen * cavity.gap * cavity.gap / cavity.noise;
    const auto log_ratio = [&](double at) {  // of the posterior to the proposal
      return cavity.log_likelihood(at) - 0.5 * (seen * std::log(at) - square * at);
    };
    std::gamma_distribution<double> proposal(0.5 * (freedom + seen), 2.0 / (freedom + square));
    const double trial = std::max(proposal(engine), kLeastWeight);
    const double margin = std::exponential_distribution<double>()(engine);
    if (log_ratio(trial) > log_ratio(weight) - margin) weight = trial;
  }
  return weight;
}

}  // namespace

Matrix redraw_weights(const Block& block, const Batch& batch, const Tails& tails,
                      const Runtime& runtime) {
  Matrix weights = tails.weights;
  std::vector<std::mt19937_64> engines(tails.seeds.begin(), tails.seeds.end());
  const auto sweep = [&](const Part& part, Index b, Index, Workspace& space, const Runtime& inner) {
    const Index n = part.size();
    Eigen::MatrixXd precision = space.inverse(n, inner);
    Vector w = precision * gathered(batch.residuals, b, part).head(n);
    for (Index i = 0; i < n; ++i) {
      const Index row = part.rows[i], side = block.side[row], later = n - 1 - i;
      const double noise = tails.noise(b, row), before = noise / weights(b, row);
      if (noise == 0.0) continue;
      const double whole = 1.0 / precision(i, i), stand_in = side ? tails.stand_ins(b, row) : 0.0;
      const double to_limit = side ? tails.limits(b, row) - batch.residuals(b, row) : 0.0;
      const Cavity cavity{w[i] * whole + to_limit, std::max(whole - before - stand_in, 0.0), noise,
                          side};
      weights(b, row) = redrawn(weights(b, row), tails.freedom[b], cavity, engines[b]);
      if (side) continue;  // its stand-in keeps its effect on the others for this sweep
      // Sherman–Morrison, for the rows that are still to come
      const double after = noise / weights(b, row);
      const double gain = (before - after) * whole / (cavity.doubt + after);
      const Vector column = precision.col(i).tail(later);
      w.tail(later) += gain * w[i] * column;
      for (Index j = 0; j < later; ++j) {
        precision.col(i + 1 + j).tail(later - j) += gain * column[j] * column.tail(later - j);
      }
    }
  };
  Covariance(block, batch, runtime).visit(false, runtime, sweep);
  return weights;
}

}  // namespace osscal
