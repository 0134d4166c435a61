#include "osscal/surrogates.hpp"

#include <algorithm>
#include <cmath>
#include <limits>

namespace osscal {
namespace {

constexpr double kMissing = std::numeric_limits<double>::quiet_NaN();
constexpr Index kPointsPerPass = 192;  // a thread's share: one group of panels

// Σ_j weights_j·k_j(u), and its gradient in u if `gradient` is given. `terms` is scratch.
double weighted_correlation(const ScaledPoints& design, const Vector& weights, const double* point,
                            const Vector& theta, Vector& terms, double* gradient) {
  const Index p = design.dimension();
  if (gradient) terms.resize(weights.size());
  Strip total = Strip::of(0.0);
  for (Index panel = 0; panel < design.panels(); ++panel) {
    const Strip term =
        correlation(design.panel(panel), point, p) * Strip::at(&weights[panel * kPanelRows]);
    total = total + term;
    if (gradient) term.put(&terms[panel * kPanelRows]);
  }
  for (Index l = 0; gradient && l < p; ++l) {
    const Strip own = Strip::of(point[l * kPanelRows]);
    Strip slope = Strip::of(0.0);
    for (Index panel = 0; panel < design.panels(); ++panel) {
      const Strip difference = Strip::at(design.panel(panel) + l * kPanelRows) - own;
      slope = fused(difference, Strip::at(&terms[panel * kPanelRows]), slope);
    }
    gradient[l] = 2.0 * slope.sum() / std::sqrt(theta[l]);
  }
  return total.sum();
}

}  // namespace

struct SurrogateBank::Workspace {
  std::unique_ptr<Cholesky> cholesky;
  ScaledPoints points;
  Panels rows;
  Vector terms;
};

SurrogateBank::SurrogateBank(std::vector<Runs> runs, Matrix hyperparameters)
    : runs_(std::move(runs)),
      hyperparameters_(std::move(hyperparameters)),
      solved_(runs_.size()),
      factors_(runs_.size()) {
  for (const Runs& site : runs_) largest_ = std::max(largest_, site.y.size());
}

std::size_t SurrogateBank::cached_bytes() const {
  const std::lock_guard lock(mutex_);
  return cached_bytes_;
}

const Cholesky* SurrogateBank::factor(Index s, std::size_t cache_bytes, Workspace& workspace,
                                      const Runtime& runtime) const {
  bool is_solved = false;
  {
    const std::lock_guard lock(mutex_);
    if (factors_[s]) return factors_[s].get();
    is_solved = solved_[s] != nullptr;
  }
  const Index n = runs_[s].y.size();
  const auto bytes = static_cast<std::size_t>(4 * padded(n) * (padded(n) + kPanelRows + 2));
  const bool may_keep = cached_bytes() + bytes <= cache_bytes;
  if (may_keep || !workspace.cholesky) workspace.cholesky = std::make_unique<Cholesky>();
  Cholesky& cholesky = *workspace.cholesky;

  auto solution = std::make_unique<Solved>();
  solution->design.assign(runs_[s].u, theta(s));
  fill_covariance(solution->design, 1.0, Vector::Constant(n, hyperparameters_(s, dimension())),
                  cholesky.matrix(), runtime);
  if (!cholesky.factor(runtime)) return nullptr;
  if (!is_solved) {
    solution->alpha = pad(runs_[s].y);
    cholesky.forward(solution->alpha);
    solution->quadratic = solution->alpha.squaredNorm();
    solution->log_determinant = cholesky.log_determinant();
    cholesky.backward(solution->alpha);
  }

  const std::lock_guard lock(mutex_);
  if (!solved_[s]) solved_[s] = std::move(solution);
  if (may_keep && !factors_[s] && cached_bytes_ + bytes <= cache_bytes) {
    factors_[s] = std::move(workspace.cholesky);
    cached_bytes_ += bytes;
  }
  return &cholesky;
}

const SurrogateBank::Solved* SurrogateBank::solved(Index s, Workspace& workspace,
                                                   const Runtime& runtime) const {
  {
    const std::lock_guard lock(mutex_);
    if (solved_[s]) return solved_[s].get();
  }
  return factor(s, 0, workspace, runtime) ? solved(s, workspace, runtime) : nullptr;
}

Moments SurrogateBank::means(const MatrixView& points, bool gradients,
                             const Runtime& runtime) const {
  const Index batch = points.rows(), p = dimension();
  Moments result;
  result.mean.setConstant(batch, size(), kMissing);
  if (gradients) result.mean_gradient.setConstant(batch, size() * p, kMissing);
  std::vector<Workspace> workspaces(runtime.threads());
  // Eight neighbours a task, so that two threads seldom write to one cache line.
  const Index width = size() >= 64 ? 8 : 1;
  runtime.for_each((size() + width - 1) / width, [&](Index task, int worker, const Runtime& inner) {
    Workspace& workspace = workspaces[worker];
    for (Index s = task * width; s < std::min(size(), (task + 1) * width); ++s) {
      const Solved* solution = solved(s, workspace, inner);
      if (!solution) continue;
      const Vector lengthscales = theta(s);
      workspace.points.assign(points, lengthscales);
      for (Index b = 0; b < batch; ++b) {
        result.mean(b, s) = weighted_correlation(
            solution->design, solution->alpha, workspace.points.point(b), lengthscales,
            workspace.terms, gradients ? &result.mean_gradient(b, s * p) : nullptr);
      }
    }
  });
  return result;
}

// ∂v/∂u = −2τ²·(K⁻¹k)ᵀ·∂k/∂u
void SurrogateBank::add_variance_gradients(Index s, const Cholesky& cholesky,
                                           const Solved& solution, const ScaledPoints& points,
                                           Moments& moments) const {
  const Index n = solution.design.size(), p = dimension();
  Vector weights(padded(n)), terms;
  for (Index b = 0; b < points.size(); ++b) {
    for (Index panel = 0; panel < solution.design.panels(); ++panel) {
      correlation(solution.design.panel(panel), points.point(b), p)
          .put(&weights[panel * kPanelRows]);
    }
    weights.tail(padded(n) - n).setZero();
    cholesky.forward(weights);
    cholesky.backward(weights);
    weights *= -2.0 * solution.quadratic / static_cast<double>(n);
    weighted_correlation(solution.design, weights, points.point(b), theta(s), terms,
                         &moments.variance_gradient(b, s * p));
    weighted_correlation(solution.design, solution.alpha, points.point(b), theta(s), terms,
                         &moments.mean_gradient(b, s * p));
  }
}

Moments SurrogateBank::moments(const MatrixView& points, bool gradients, std::size_t cache_bytes,
                               const Runtime& runtime) const {
  const Index batch = points.rows(), p = dimension();
  Moments result;
  result.variance = result.mean.setConstant(batch, size(), kMissing);
  if (gradients) {
    result.variance_gradient = result.mean_gradient.setConstant(batch, size() * p, kMissing);
  }
  std::vector<Workspace> workspaces(runtime.threads());
  runtime.for_each_matrix(size(), largest_, [&](Index s, int worker, const Runtime& inner) {
    Workspace& workspace = workspaces[worker];
    const Cholesky* cholesky = factor(s, cache_bytes, workspace, inner);
    inner.advance(1);
    if (!cholesky) return;
    const Solved& solution = *solved(s, workspace, inner);
    const Index n = solution.design.size(), pass = kPointsPerPass * inner.threads();
    const double scale = solution.quadratic / static_cast<double>(n);
    const double nugget = hyperparameters_(s, p);
    const Vector lengthscales = theta(s);
    Panels& rows = workspace.rows;

    for (Index first = 0; first < batch; first += pass) {
      const Index count = std::min(pass, batch - first);
      workspace.points.assign(points.middleRows(first, count), lengthscales);
      fill_cross_correlation(workspace.points, solution.design, solution.alpha, rows,
                             workspace.terms, inner);
      result.mean.col(s).segment(first, count) = workspace.terms.head(count);
      cholesky->solve_rows(rows, inner);
      // kᵀK⁻¹k ≤ 1 exactly, so only rounding can take it past.
      result.variance.col(s).segment(first, count) =
          scale * (nugget + (1.0 - squared_row_norms(rows).head(count).array()).max(0.0));
    }
    if (gradients) {
      workspace.points.assign(points, lengthscales);
      add_variance_gradients(s, *cholesky, solution, workspace.points, result);
    }
  });
  return result;
}

Matrix SurrogateBank::summaries(bool leave_one_out, const Runtime& runtime) const {
  Matrix result = Matrix::Constant(size(), 3, kMissing);
  std::vector<Workspace> workspaces(runtime.threads());
  runtime.for_each_matrix(size(), largest_, [&](Index s, int worker, const Runtime& inner) {
    Workspace& workspace = workspaces[worker];
    const Cholesky* cholesky = leave_one_out ? factor(s, 0, workspace, inner) : nullptr;
    const Solved* solution = solved(s, workspace, inner);
    inner.advance(1);
    if (!solution) return;
    const Index n = solution->design.size();
    result(s, 0) = solution->quadratic / static_cast<double>(n);
    result(s, 1) = profile_log_likelihood(n, solution->quadratic, solution->log_determinant);
    if (!cholesky) return;
    // Leaving run i out misses it by α_i / K⁻¹_ii.
    const Vector diagonal = inverse_diagonal(*cholesky, n, workspace.rows, inner);
    result(s, 2) = std::sqrt(solution->alpha.head(n).cwiseQuotient(diagonal).cwiseAbs2().mean());
  });
  return result;
}

}  // namespace osscal
