#include "osscal/curves.hpp"

#include <algorithm>
#include <cmath>
#include <optional>
#include <random>

#include "osscal/reduction.hpp"

namespace osscal {
namespace {

using Kind = CurveTerm::Kind;
constexpr Index kPointsPerTask = 240;  // whole panels of every instruction set

bool shares_reduction(const CurveBatch& batch) {
  const auto has_one_row = [](const Matrix& scale) { return scale.rows() <= 1; };
  return batch.hyperparameters.rows() == 1 && batch.rest.rows() == 1 &&
         std::all_of(batch.scales.begin(), batch.scales.end(), has_one_row);
}

bool shares_all(const CurveBatch& batch) {
  return batch.size() > 0 && shares_reduction(batch) && batch.variances.rows() == 1;
}

// Calls use(point, reduction, elimination, runtime) wherever C is positive definite.
template <class Use>
void each_factor(const Curves& curves, const CurveBatch& batch, Index points,
                 const Runtime& runtime, Use use) {
  std::optional<Reduction> shared;
  if (points > 0 && shares_reduction(batch)) shared.emplace(curves, batch, 0, runtime);
  const auto at = [&](Index b, int, const Runtime& inner) {
    std::optional<Reduction> own;
    const Reduction& reduction = shared ? *shared : own.emplace(curves, batch, b, inner);
    Elimination elimination(curves, reduction, row_for(batch.variances, b), inner);
    if (elimination.is_factored()) use(b, reduction, elimination, inner);
  };
  if (points == 1) return at(0, 0, runtime);
  runtime.for_each(points, at);
}

// One site's rows, given all of the tests. The first of the `values` of its columns is their mean,
// and the others are a root of their covariance. Then X = [r, 0] − H·values has, under M alone, the
// slopes of the whole density (Fisher's identity).
struct SiteFit {
  SiteRows rows;
  Matrix values;      // q × c, in packets
  Matrix signal;      // H·values plus the Markov terms' means given X, if it is wanted
  Smoothed smoothed;  // of X
};

template <class Use>
void each_site(const Curves& curves, const CurveBatch& batch, Index b, const Reduction& reduction,
               const Elimination& elimination, const std::pair<Vector, Vector>& weights,
               bool wants_signal, const Runtime& runtime, Use use) {
  const std::vector<Matrix> roots = elimination.roots(runtime);
  const Vector of_z = weights.first.cwiseProduct(row_for(batch.variances, b));
  const Vector of_w = reduction.latent * weights.second;
  runtime.for_each(curves.sites.size(), [&](Index s, int, const Runtime&) {
    const CurveSite& site = curves.sites[s];
    const Index q = site.columns(), c = in_packets(1 + roots[s].cols());
    SiteFit fit{SiteRows(curves, batch, site, b), Matrix::Zero(q, c), {}, {}};
    fit.values.col(0).head(site.latents) = of_w.segment(site.first_latent, site.latents);
    fit.values.col(0).tail(site.cells) = of_z.segment(site.first_cell, site.cells);
    fit.values.middleCols(1, roots[s].cols()) = roots[s];
    Matrix blend = Matrix::Zero(q + 1, c);  // of H and e, that gives X
    blend.topRows(q) = -fit.values;
    blend.col(0).segment(site.latents, site.cells) +=
        batch.residuals.row(b).segment(site.first_cell, site.cells);
    blend(q, 0) = 1.0;
    if (wants_signal) fit.signal = fit.rows.columns.leftCols(q) * fit.values;
    fit.smoothed = fit.rows.markov.smooth(fit.rows.columns.leftCols(q + 1) * blend,
                                          wants_signal ? &fit.signal : nullptr);
    use(s, fit);
  });
}

// Adds the slopes in the hyperparameters of M, and sets those in every term's scale.
void add_site_slopes(const Curves& curves, const CurveBatch& batch, Index b, const CurveSite& site,
                     const SiteFit& fit, Matrix::RowXpr slopes, std::vector<Matrix>& of_scales) {
  const Smoothed& found = fit.smoothed;
  const Vector of_own = 0.5 * (found.weights.rowwise().squaredNorm() - found.precision);
  for (Index k = 0, j = 0, first = 0; k < static_cast<Index>(curves.terms.size()); ++k) {
    const CurveTerm& own = curves.terms[k];
    const Vector& scale = fit.rows.scales[k];
    const double variance = variance_of(own, batch, b);
    Vector slope = 2.0 * diagonal_share(own) * variance * scale.cwiseProduct(of_own);
    if (own.kind == Kind::kMarkov) {
      slope += std::sqrt(variance) * found.load_slopes.col(j);
      if (own.term.x.cols()) {  // ∂φ/∂log θ = φ·|Δx|/(2√θ)
        const Vector steps =
            fit.rows.markov.decay.col(j).cwiseProduct(site.gaps.col(j).cwiseMin(1e300));
        slopes[own.term.column] +=
            0.5 * found.decay_slopes.col(j).dot(steps) / std::sqrt(theta_of(own, batch, b)[0]);
      }
      ++j;
    }
    slopes[own.term.variance_column()] += 0.5 * scale.dot(slope);
    const Index width = site.widths[k];
    if (of_scales[k].size()) {
      const Matrix moved =
          site.loadings.middleCols(first, width) * fit.values.middleRows(first, width);
      slope += moved.cwiseProduct(found.weights).rowwise().sum();
      of_scales[k](b, site.rows) = slope.transpose();
    }
    first += width;
  }
}

// With β = Wᵀ·C⁻¹·r, a change δK moves the log density by Σ (ββᵀ − Wᵀ·C⁻¹·W)∘δK/2.
void add_latent_slopes(const Curves& curves, const CurveBatch& batch, Index b, const Matrix& latent,
                       const Vector& beta, Matrix precision, Matrix::RowXpr slopes,
                       const Runtime& runtime) {
  precision.noalias() -= beta * beta.transpose();
  for (std::size_t k = 0; k < curves.terms.size(); ++k) {
    const CurveTerm& own = curves.terms[k];
    const Indices& places = curves.places[k];
    const Index count = places.size();
    if (count == 0) continue;
    Panels lower;
    lower.reshape(Panels::Shape::kLower, count, count);
    lower.set_zero();
    double total = 0.0;
    for (Index j = 0; j < count; ++j) {
      for (Index i = j - j % kPanelRows; i < count; ++i) {
        const double entry = precision(places[j], places[i]), prior = latent(places[j], places[i]);
        lower(i, j) = prior != 0.0 ? entry : 0.0;
        total += i < j ? 0.0 : (i == j ? 0.5 : 1.0) * entry * prior;
      }
    }
    slopes[own.term.variance_column()] -= total;
    if (!own.term.x.cols()) continue;
    ScaledPoints x;
    x.assign(own.term.x, theta_of(own, batch, b), own.term.kernel);
    slopes.segment(own.term.column, own.term.x.cols()) +=
        variance_of(own, batch, b) *
        lengthscale_gradient(x, Vector::Zero(padded(count)), 1.0, lower, runtime);
  }
}

}  // namespace

Curves::Curves(std::vector<CurveTerm> its_terms, std::vector<CurveSite> its_sites)
    : terms(std::move(its_terms)), sites(std::move(its_sites)), places(terms.size()) {
  for (std::size_t k = 0; k < terms.size(); ++k) {
    if (terms[k].kind == Kind::kMarkov) markov.push_back(k);
  }
  for (CurveSite& site : sites) {
    site.first_latent = latents;
    for (std::size_t k = 0; k < terms.size(); ++k) {
      for (Index i = 0; i < site.widths[k]; ++i) places[k].push_back(latents++);
    }
    site.latents = latents - site.first_latent;
    site.first_cell = cells;
    cells += site.cells = site.loadings.cols() - site.latents;
    const Index n = site.rows.size();
    size += n;
    site.loadings.conservativeResizeLike(Matrix::Zero(n, in_packets(site.columns() + 1)));
    site.gaps = Matrix::NullaryExpr(n, markov.size(), [&](Index i, Index j) {
      const Term& term = terms[markov[j]].term;
      const Index row = site.rows[i], before = site.rows[i - (i > 0)];
      const bool goes_on = i > 0 && term.level[row] == term.level[before];
      return goes_on ? (term.x.row(row) - term.x.row(before)).cwiseAbs().sum() : kInfinite;
    });
  }
}

Vector log_density(const Curves& curves, const CurveBatch& batch, const Runtime& runtime) {
  const Index points = batch.size(), each = shares_all(batch) ? points : 1;
  Vector values = Vector::Constant(points, kUndefined);
  const auto add = [&](Index b, const Reduction&, Elimination& found, const Runtime& inner) {
    const Index tasks = (each + kPointsPerTask - 1) / kPointsPerTask;
    inner.for_each(tasks, [&](Index task, int, const Runtime& innermost) {
      const Index done = task * kPointsPerTask, count = std::min(kPointsPerTask, each - done);
      values.segment(b + done, count) =
          found.log_density(batch.residuals.middleRows(b + done, count), innermost);
    });
  };
  each_factor(curves, batch, points / each, runtime, add);
  return values;
}

Gradient gradient(const Curves& curves, const CurveBatch& batch, bool of_scales,
                  const Runtime& runtime) {
  const Index points = batch.size(), width = batch.hyperparameters.cols();
  Gradient result{Vector::Constant(points, kUndefined),
                  Vector::Ones(points),
                  Matrix::Zero(points, width),
                  Matrix::Zero(points, curves.cells),
                  {}};
  for (const Matrix& scale : batch.scales) {
    result.scales.push_back(Matrix::Zero(of_scales && scale.size() ? points : 0, curves.size));
  }
  const auto add = [&](Index b, const Reduction& reduction, Elimination& found,
                       const Runtime& inner) {
    result.log_density[b] = found.log_density(batch.residuals.row(b), inner)[0];
    const auto weights = found.weights(batch.residuals.row(b));
    result.residuals.row(b) = -weights.first;
    Matrix by_site = Matrix::Zero(curves.sites.size(), width);
    each_site(curves, batch, b, reduction, found, weights, false, inner,
              [&](Index s, const SiteFit& fit) {
                add_site_slopes(curves, batch, b, curves.sites[s], fit, by_site.row(s),
                                result.scales);
              });
    result.hyperparameters.row(b) = by_site.colwise().sum();
    add_latent_slopes(curves, batch, b, reduction.latent, weights.second,
                      found.latent_precision(inner), result.hyperparameters.row(b), inner);
  };
  each_factor(curves, batch, points, runtime, add);
  return result;
}

ByCell solve(const Curves& curves, const CurveBatch& batch, const Runtime& runtime) {
  const Index points = batch.size(), each = shares_all(batch) ? points : 1;
  const Matrix undefined = Matrix::Constant(points, curves.cells, kUndefined);
  ByCell result{undefined, undefined};
  const auto add = [&](Index b, const Reduction&, Elimination& found, const Runtime& inner) {
    inner.for_each(each, [&](Index i, int, const Runtime&) {
      result.weights.row(b + i) = found.weights(batch.residuals.row(b + i)).first;
    });
    result.precision.middleRows(b, each).rowwise() = found.cell_precision(inner).transpose();
  };
  each_factor(curves, batch, points / each, runtime, add);
  return result;
}

ByRow smooth(const Curves& curves, const CurveBatch& batch, const Runtime& runtime) {
  const Matrix undefined = Matrix::Constant(batch.size(), curves.size, kUndefined);
  ByRow result{undefined, undefined, undefined, undefined};
  const auto add = [&](Index b, const Reduction& reduction, Elimination& found,
                       const Runtime& inner) {
    const auto weights = found.weights(batch.residuals.row(b));
    each_site(curves, batch, b, reduction, found, weights, true, inner,
              [&](Index s, const SiteFit& fit) {
                const Smoothed& own = fit.smoothed;
                const Matrix& signal = fit.signal;
                const Index roots = signal.cols() - 1;
                for (Index i = 0; i < signal.rows(); ++i) {
                  const Index row = curves.sites[s].rows[i];
                  result.weights(b, row) = own.weights(i, 0);
                  result.precision(b, row) =
                      own.precision[i] - own.weights.row(i).tail(roots).squaredNorm();
                  result.mean(b, row) = signal(i, 0);
                  result.variance(b, row) =
                      std::max(own.variance[i], 0.0) + signal.row(i).tail(roots).squaredNorm();
                }
              });
  };
  each_factor(curves, batch, batch.size(), runtime, add);
  return result;
}

Matrix draw_signal(const Curves& curves, const CurveBatch& batch,
                   const std::vector<std::uint64_t>& seeds, const Runtime& runtime) {
  Matrix draws(batch.size(), curves.size);
  runtime.for_each(batch.size(), [&](Index b, int, const Runtime&) {
    std::mt19937_64 engine(seeds[b]);
    std::normal_distribution<double> normal;
    const auto normals = [&](Index count) {
      Vector values(count);
      for (double& value : values) value = normal(engine);
      return values;
    };
    const Matrix root = semidefinite_root(latent_covariance(curves, batch, b), curves.latents);
    const Vector of_w = root * normals(root.cols());
    const Vector of_z = normals(curves.cells).cwiseProduct(row_for(batch.variances, b).cwiseSqrt());
    for (const CurveSite& site : curves.sites) {
      const SiteRows own(curves, batch, site, b);
      Vector signal =
          own.columns.leftCols(site.latents) * of_w.segment(site.first_latent, site.latents) +
          site.loadings.middleCols(site.latents, site.cells) *
              of_z.segment(site.first_cell, site.cells);
      for (Index j = 0; j < own.markov.loads.cols(); ++j) {
        double state = 0.0;
        for (Index i = 0; i < signal.size(); ++i) {
          const double decay = own.markov.decay(i, j);
          state = decay * state + std::sqrt(1.0 - decay * decay) * normal(engine);
          signal[i] += own.markov.loads(i, j) * state;
        }
      }
      draws(b, site.rows) = signal.transpose();
    }
  });
  return draws;
}

}  // namespace osscal
