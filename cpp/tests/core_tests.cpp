// The core against Eigen's dense algebra, at sizes on both sides of every panel and block edge.
#include <Eigen/Cholesky>
#include <atomic>
#include <cmath>
#include <cstdio>
#include <random>
#include <stdexcept>

#include "osscal/gaussian.hpp"
#include "osscal/schur.hpp"
#include "osscal/scoring.hpp"
#include "osscal/surrogates.hpp"

using namespace osscal;
using Dense = Eigen::MatrixXd;

namespace {

int passed = 0, failed = 0;

void expect(bool holds, const char* what, Index size) {
  ++(holds ? passed : failed);
  if (!holds) std::printf("FAILED: %s at size %td\n", what, size);
}

bool near(double a, double b, double tolerance = 1e-9) {
  return std::abs(a - b) <= tolerance * (1.0 + std::abs(b));
}

Matrix uniform(Index rows, Index columns) {
  static std::mt19937 generator(7);
  Matrix result(rows, columns);
  for (Index i = 0; i < result.size(); ++i) result.data()[i] = generator() / 4294967296.0;
  return result;
}

Runs wavy_runs(Index n) {
  const Matrix u = uniform(n, 3);
  return {u,
          (4.0 * u.col(0)).array().sin() + u.col(1).array() + 0.1 * uniform(n, 1).col(0).array()};
}

const Vector kHyperparameters = Eigen::Vector4d(0.3, 1.1, 0.7, 1e-3);

Dense dense_correlation(const Matrix& a, const Matrix& b) {
  Dense result(a.rows(), b.rows());
  for (Index i = 0; i < a.rows(); ++i) {
    for (Index j = 0; j < b.rows(); ++j) {
      double distance = 0.0;
      for (Index l = 0; l < 3; ++l)
        distance += std::pow(a(i, l) - b(j, l), 2) / kHyperparameters[l];
      result(i, j) = std::exp(-distance);
    }
  }
  return result;
}

Eigen::LDLT<Dense> dense_factor(const Matrix& x, double scale, const Vector& diagonal) {
  Dense covariance = scale * dense_correlation(x, x);
  covariance.diagonal() += diagonal;
  return Eigen::LDLT<Dense>(covariance);
}

double dense_profile(const Runs& runs) {
  const Index n = runs.y.size();
  const auto factor = dense_factor(runs.u, 1.0, Vector::Constant(n, kHyperparameters[3]));
  const double scale = runs.y.dot(factor.solve(runs.y)) / n;
  return -0.5 * (n * (kLogTwoPi + 1.0) + (scale * factor.vectorD().array()).log().sum());
}

template <class Function>
double central_difference(Function function, Vector at, Index i) {
  at[i] += 1e-5;
  const double above = function(at);
  at[i] -= 2e-5;
  return (above - function(at)) / 2e-5;
}

void test_exponential() {
  double worst = 0.0, lanes[kPanelRows];
  for (double s = 0.0; s < 690.0; s += 0.0137) {
    exp_negative(Strip::of(s)).put(lanes);
    worst = std::max(worst, std::abs(lanes[0] / std::exp(-s) - 1.0));
  }
  expect(worst < 5e-16, "exp to rounding error", 1);
}

void test_likelihood(Index n) {
  const Runs runs = wavy_runs(n);
  const Vector phi = kHyperparameters.array().log();
  const Runtime one, three(3);
  Gaussian workspace;
  ProfileLikelihood serial(runs, workspace, one), threaded(runs, workspace, three);
  const double value = serial.value(phi);
  const Vector gradient = serial.gradient();
  expect(near(value, dense_profile(runs)), "profile likelihood", n);
  expect(threaded.value(phi) == value && threaded.gradient() == gradient, "threads agree", n);
  for (Index i = 0; i < phi.size(); ++i) {
    const double slope =
        central_difference([&](const Vector& at) { return serial.value(at); }, phi, i);
    expect(near(gradient[i], slope, 1e-4), "profile gradient", n);
  }
  ProfileLikelihood probed(runs, workspace, three, n + 1);  // no two runs share a probe
  probed.value(phi);
  expect(probed.gradient().isApprox(gradient, 1e-8), "a probe for each run is exact", n);
}

void test_moments(Index n) {
  const Runs runs = wavy_runs(n);
  const Matrix points = uniform(205, 3);
  const SurrogateBank bank({runs}, kHyperparameters.transpose());
  const Moments fresh = bank.moments(points, true, 1 << 30, Runtime(2));
  const Moments cached = bank.moments(points, false, 0, Runtime(1));
  expect(bank.cached_bytes() > 0 && cached.variance == fresh.variance, "cache agrees", n);

  const auto factor = dense_factor(runs.u, 1.0, Vector::Constant(n, kHyperparameters[3]));
  const Vector alpha = factor.solve(runs.y);
  const Moments means = bank.means(points, bank.one_site_each(), true, Runtime(1));
  for (const Index b : {0, 100, 204}) {
    const Vector k = dense_correlation(runs.u, points.row(b));
    const double variance = runs.y.dot(alpha) / n * (1.001 - k.dot(factor.solve(k)));
    expect(near(fresh.mean(b, 0), k.dot(alpha)) && near(means.mean(b, 0), k.dot(alpha)), "mean", n);
    expect(near(fresh.variance(b, 0) / variance, 1.0), "variance", n);
  }
  expect(means.mean_gradient.isApprox(fresh.mean_gradient), "mean gradients agree", n);
}

// Five sites over two surrogates, of which the first serves three.
void test_covariances(Index n) {
  const std::vector<Runs> runs{wavy_runs(n), wavy_runs(n)};
  const SurrogateBank bank(runs, kHyperparameters.transpose().replicate(2, 1));
  const Places places{uniform(5, 2), {0, 1, 0, 1, 0}};
  const Matrix points = uniform(70, 1);
  const Moments found = bank.covariances(points, places, 0, Runtime(2));
  const auto factor = dense_factor(runs[0].u, 1.0, Vector::Constant(n, kHyperparameters[3]));
  for (const Index b : {0, 37, 69}) {
    Matrix z(2, 3);
    z << points(b, 0), places.x.row(0), points(b, 0), places.x.row(4);
    const Dense k = dense_correlation(runs[0].u, z);
    const double left = dense_correlation(z, z)(0, 1) - k.col(0).dot(factor.solve(k.col(1)));
    const Vector alpha = factor.solve(runs[0].y);
    expect(near(found.variance(b, 4), runs[0].y.dot(alpha) / n * left), "covariance", n);
    expect(near(found.mean(b, 4), k.col(1).dot(alpha)), "mean at a site", n);
    expect(found.variance(b, 1) == 0.0, "surrogates are independent", n);
  }
}

void test_dense_errors(Index sites) {
  const Field field{uniform(sites, 3), Vector::Ones(sites)};
  const Matrix other = uniform(2, 3), root = 0.1 * uniform(sites + 2, 4), r = uniform(1, sites);
  const Matrix errors = root * root.transpose();
  Matrix hyperparameters(1, 5), all(sites + 2, 3);
  hyperparameters << kHyperparameters.head(3).transpose(), 2.0, 0.05;
  all << field.x, other;
  const Dense joint = 2.0 * dense_correlation(all, all) + errors;
  const Dense inverse = Eigen::LDLT<Dense>(joint.topLeftCorner(sites, sites) +
                                           (0.05 + 2 * kBiasJitter) * Dense::Identity(sites, sites))
                            .solve(Dense::Identity(sites, sites));
  const Eigen::Map<const Matrix> row(errors.data(), 1, errors.size());
  const Conditional c = schur_condition(field, hyperparameters, r, row, other, Runtime(2));
  const Vector k = joint.col(sites + 1).head(sites);
  expect(near(c.bias_mean(0, 1), k.dot(inverse * r.row(0).transpose())), "mean with dense errors",
         sites);
  expect(near(c.bias_variance(0, 1), joint(sites + 1, sites + 1) - k.dot(inverse * k)),
         "variance with dense errors", sites);
  expect(schur_inverse(field, hyperparameters, row, Runtime(2)).isApprox(inverse, 1e-9), "inverse",
         sites);
}

void test_scoring(Index n) {
  const Runs all = wavy_runs(n + 2);
  Matrix outputs = all.y.transpose().replicate(2, 1);
  outputs(1, 0) = outputs(1, n + 1) = std::nan("");
  const Matrix scores =
      score_candidates(all.u, outputs, kHyperparameters.transpose(), all.kernel, Runtime(2));
  const Runs rest{all.u.middleRows(1, n), all.y.segment(1, n)};
  expect(near(scores(0, 0), dense_profile(all)), "score of the whole design", n);
  expect(near(scores(0, 1), dense_profile(rest)), "score with missing runs", n);
  const Matrix points = uniform(30, 3);
  const Moments shared = shared_moments(all.u, outputs, kHyperparameters.transpose(), {0, 0},
                                        all.kernel, points, Runtime(2));
  const Moments own = SurrogateBank({all, rest}, kHyperparameters.transpose().replicate(2, 1))
                          .moments(points, false, 0, Runtime(1));
  expect(shared.mean.isApprox(own.mean, 1e-9) && shared.variance.isApprox(own.variance, 1e-9),
         "moments from a shared factor", n);
}

void test_schur(Index sites) {
  const Field field{uniform(sites, 3), Vector::Ones(sites)};
  const Matrix residuals = uniform(3, sites), variances = 0.1 * uniform(3, sites);
  Matrix hyperparameters(1, 5);
  hyperparameters << kHyperparameters.head(3).transpose(), 2.0, 0.05;
  const Runtime runtime(2);
  const Vector exact = schur_log_likelihood(field, hyperparameters, residuals, variances, runtime);
  const Vector frozen =
      schur_log_likelihood(field, hyperparameters, residuals, variances.row(2), runtime);
  const Matrix other = uniform(2, 3);
  const Conditional c =
      schur_condition(field, hyperparameters, residuals, variances, other, runtime);

  const Vector r = residuals.row(2), k = 2.0 * dense_correlation(field.x, other.row(1));
  const auto factor = dense_factor(field.x, 2.0, variances.row(2).array() + 0.05 + 2 * kBiasJitter);
  const double density =
      -0.5 * (sites * kLogTwoPi + factor.vectorD().array().log().sum() + r.dot(factor.solve(r)));
  expect(near(exact[2], density) && near(frozen[2], density), "Schur likelihood", sites);
  const Vector last = Vector::Unit(sites, sites - 1);
  expect(near(c.precision(2, sites - 1), last.dot(factor.solve(last))), "precision", sites);
  expect(near(c.bias_mean(2, 1), k.dot(factor.solve(r))), "bias mean", sites);
  expect(near(c.bias_variance(2, 1), 2.0 - k.dot(factor.solve(k))), "bias variance", sites);
}

void test_slopes(Index sites, bool is_profiled) {
  const Field field{uniform(sites, 3), uniform(sites, 1).array() + 0.5, 4.0, 0.3, 0.2};
  const Matrix variances = 0.1 * uniform(1, sites);
  Vector point(5 + sites);  // the logarithms of the hyperparameters, and then the residuals
  point << -1.0, 0.2, 0.5, 0.3, -2.0, uniform(sites, 1);
  const auto at = [&](const Vector& p) {
    const Matrix row = p.head(5).array().exp().transpose(), residual = p.tail(sites).transpose();
    return schur_slopes(field, row, residual, variances, is_profiled ? 1e-12 : 0.0, Runtime());
  };
  const Slopes found = at(point);
  const auto value = [&](const Vector& p) { return at(p).log_likelihood[0]; };
  for (Index i = 0; i < 6; ++i) {
    const double slope = i < 5 ? found.hyperparameters(0, i) : found.residuals(0, 0);
    expect(near(slope, central_difference(value, point, i), 1e-5), "the density's slopes", sites);
  }
}

void test_a_bad_fit_spares_the_rest() {
  std::vector<Runs> runs{wavy_runs(40), wavy_runs(30), wavy_runs(240)};
  runs[1].y[3] = std::nan("");
  const auto fits = fit_all(runs, Matrix::Constant(3, 4, std::nan("")), Runtime(2));
  expect(fits[1].status == FitStatus::kFailed, "the bad fit is reported", 30);
  for (const int i : {0, 2}) {
    const bool improved = fits[i].log_likelihood > dense_profile(runs[i]);
    expect(fits[i].status == FitStatus::kConverged && improved, "the rest are fitted", i);
  }
}

void test_exceptions_leave_the_parallel_region() {
  const Runtime runtime(3);
  bool caught = false;
  try {
    runtime.for_each(50, [](Index i, int, const Runtime&) {
      if (i % 7 == 3) throw std::runtime_error("task failed");
    });
  } catch (const std::runtime_error&) {
    caught = true;
  }
  std::atomic<int> done{0};
  runtime.for_each(50, [&](Index, int, const Runtime&) { ++done; });
  expect(caught && done == 50, "the exception is thrown again, and the runtime still works", 50);
}

}  // namespace

int main() {
  test_exponential();
  for (const Index n : {1, 3, 23, 24, 25, 192, 193, 410}) {
    test_likelihood(n);
    test_moments(n);
    test_covariances(n);
    test_dense_errors(n);
    test_scoring(n);
    test_schur(n);
    test_slopes(n, n % 2 == 0);
  }
  test_a_bad_fit_spares_the_rest();
  test_exceptions_leave_the_parallel_region();
  std::printf("%d passed, %d failed\n", passed, failed);
  return failed == 0 ? 0 : 1;
}
