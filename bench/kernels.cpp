// The core's kernels on one thread, each as a share of the rate of a matrix product.
// Usage: bench_kernels [runs a site = 1000] [sites = 292] [that rate in GFLOP/s = Eigen's]
#include <algorithm>
#include <chrono>
#include <cstdio>
#include <cstdlib>
#include <functional>
#include <numeric>
#include <string>
#include <vector>

#include "osscal/density.hpp"
#include "osscal/surrogates.hpp"

using namespace osscal;

namespace {

struct Case {
  std::string name;
  double flops;
  std::function<void()> run;
  std::vector<double> seconds = {};

  double fastest() const { return *std::min_element(seconds.begin(), seconds.end()); }
};

Matrix uniform(Index rows, Index columns) {
  return 0.5 * (Matrix::Random(rows, columns).array() + 1);
}

}  // namespace

int main(int argc, char** argv) {
  const Index n = argc > 1 ? std::atol(argv[1]) : 1000, sites = argc > 2 ? std::atol(argv[2]) : 292;
  const Index batch = 192;
  const double n2 = static_cast<double>(n) * n, n3 = n2 * n;
  const Runtime runtime;

  const Eigen::MatrixXd a = uniform(n, n), b = uniform(n, n);
  Eigen::MatrixXd product(n, n);

  const Runs runs{uniform(n, 4), uniform(n, 1)};
  Vector hyperparameters(5);
  hyperparameters << 0.2, 1.5, 0.6, 0.4, 1e-5;
  const Vector nugget = Vector::Constant(n, 1e-5), phi = hyperparameters.array().log();
  ScaledPoints x;
  x.assign(runs.u, hyperparameters.head(4), runs.kernel);
  Cholesky cholesky;
  Gaussian workspace;
  ProfileLikelihood likelihood(runs, workspace, runtime);

  const SurrogateBank bank({runs}, hyperparameters.transpose());
  const Matrix points = uniform(batch, 4);
  Indices cells(sites);
  std::iota(cells.begin(), cells.end(), Index{0});
  const Block block({{0, false, uniform(sites, 13), {}, {}}, {14, true, Matrix(sites, 0), {}, {}}},
                    cells, Indices(sites, 0), false);
  const Matrix bias = Matrix::Ones(1, 15), residuals = uniform(24, sites);

  // Cases take turns, so a change of clock speed touches all alike; the factorisation takes the
  // matrix that the case before it made. An entry of the kernel matrix is 3p flops of distance and
  // 32 of exponential.
  std::vector<Case> cases{
      {"matrix product (Eigen)", 2 * n3, [&] { product.noalias() = a * b; }},
      {"kernel matrix", n2 / 2 * (12 + 32),
       [&] { fill_covariance(x, 1.0, nugget, cholesky.matrix(), runtime); }},
      {"factorisation", n3 / 3,
       [&] {
         if (!cholesky.factor(runtime)) std::abort();
       }},
      {"value and gradient", n3,
       [&] {
         likelihood.value(phi);
         likelihood.gradient();
       }},
      {"moments, 192 points", batch * n2,
       [&] { bank.moments(points, false, std::size_t{1} << 32, runtime); }},
      {"Schur likelihood, 24 points", 24.0 * sites * sites * sites / 3,
       [&] { log_density(block, {bias, residuals, residuals, {{}, {}}}, runtime); }},
  };
  for (int round = 0; round < (n > 2000 ? 3 : 101); ++round) {
    for (Case& each : cases) {
      const auto start = std::chrono::steady_clock::now();
      each.run();
      each.seconds.push_back(
          std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count());
    }
  }

  const double reference =
      argc > 3 ? 1e9 * std::atof(argv[3]) : cases[0].flops / cases[0].fastest();
  std::printf("n = %td, F = %td, %td doubles a register\n", n, sites, kLanes);
  std::printf("%-30s %10s %10s %8s\n", "kernel", "ms", "GFLOP/s", "share");
  for (Case& each : cases) {
    const double rate = each.flops / each.fastest();
    std::printf("%-30s %10.2f %10.1f %7.0f%%\n", each.name.c_str(), 1e3 * each.fastest(),
                rate / 1e9, 100 * rate / reference);
  }
}
