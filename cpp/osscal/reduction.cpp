#include "osscal/reduction.hpp"

#include <Eigen/Cholesky>
#include <Eigen/Householder>
#include <algorithm>
#include <cmath>
#include <numeric>

namespace osscal {
namespace {

// A pivot below this share of its diagonal entry is rounding error.
constexpr double kLeastPivot = 1e-13;
constexpr double kFarthest = 100.0;  // lengths; a smaller correlation would soon be subnormal

// Rotates the rows so that only the last min(k, width) load on the first `width` columns.
void gather_at_the_end(Matrix& rows, Index width) {
  Vector essential, scratch(rows.cols());
  for (Index j = 0; j < std::min(rows.rows() - 1, width); ++j) {
    auto corner = rows.bottomRightCorner(rows.rows() - j, rows.cols() - j);
    double tau, beta;
    essential.resize(corner.rows() - 1);
    corner.col(0).makeHouseholder(essential, tau, beta);
    corner.applyHouseholderOnTheLeft(essential, tau, scratch.data());
    corner.col(0).tail(corner.rows() - 1).setZero();
  }
  rows = rows.colwise().reverse().eval();
}

}  // namespace

Matrix semidefinite_root(const Matrix& matrix, Index count) {
  Eigen::MatrixXd root(matrix.rows(), count);
  const Eigen::ArrayXd whole = matrix.diagonal().head(count).cwiseMax(1e-300);
  Eigen::ArrayXd left = matrix.diagonal().head(count);
  Index rank = 0;
  for (Index pivot; rank < count && (left / whole).maxCoeff(&pivot) > kLeastPivot; ++rank) {
    root.col(rank) = matrix.row(pivot).transpose();
    root.col(rank).noalias() -= root.leftCols(rank) * root.row(pivot).head(rank).transpose();
    root.col(rank) /= std::sqrt(left[pivot]);
    left -= root.col(rank).head(count).array().square();
    left[pivot] = 0.0;
  }
  return root.leftCols(rank);
}

double variance_of(const CurveTerm& own, const CurveBatch& batch, Index point) {
  return row_for(batch.hyperparameters, point)[own.term.variance_column()];
}

Vector theta_of(const CurveTerm& own, const CurveBatch& batch, Index point) {
  return row_for(batch.hyperparameters, point).segment(own.term.column, own.term.x.cols());
}

double diagonal_share(const CurveTerm& own) {
  return own.kind == CurveTerm::Kind::kIndependent ? 1.0 : kJitter;
}

SiteRows::SiteRows(const Curves& curves, const CurveBatch& batch, const CurveSite& site,
                   Index point) {
  const Index n = site.rows.size(), q = site.columns();
  const auto at_rows = [&](const auto& values) -> Vector {
    return Vector::NullaryExpr(n, [&](Index i) { return values[site.rows[i]]; });
  };
  markov.own.setZero(n);
  columns = site.loadings;
  for (Index k = 0, first = 0; k < static_cast<Index>(curves.terms.size()); ++k) {
    const CurveTerm& own = curves.terms[k];
    const Matrix& given = batch.scales[k];
    scales.push_back(given.size() ? at_rows(row_for(given, point)) : Vector::Ones(n));
    markov.own += diagonal_share(own) * variance_of(own, batch, point) * scales[k].cwiseAbs2();
    for (Index i = 0; i < n && given.size() && site.widths[k]; ++i) {
      for (Index j = first; j < first + site.widths[k]; ++j) columns(i, j) *= scales[k][i];
    }
    first += site.widths[k];
  }
  markov.loads.resize(n, curves.markov.size());
  markov.decay.resize(n, curves.markov.size());
  for (Index j = 0; j < markov.loads.cols(); ++j) {
    const CurveTerm& own = curves.terms[curves.markov[j]];
    markov.loads.col(j) = std::sqrt(variance_of(own, batch, point)) * scales[curves.markov[j]];
    Eigen::ArrayXd decay = site.gaps.col(j);
    if (own.term.x.cols()) decay /= std::sqrt(theta_of(own, batch, point)[0]);
    decay = (-decay.min(kFarthest)).exp();
    markov.decay.col(j) = (site.gaps.col(j).array().isFinite()).select(decay, 0.0);
  }
  const auto rest = row_for(batch.rest, point);
  for (Index i = 0; i < n; ++i) {
    const double value = rest[site.rows[i]];
    columns(i, q) = std::isnan(value) ? 0.0 : value;
    if (std::isnan(value)) markov.own[i] = kInfinite;
  }
  is_factored = markov.filter();
}

Matrix latent_covariance(const Curves& curves, const CurveBatch& batch, Index point) {
  Matrix whole;
  for (std::size_t k = 0; k < curves.terms.size(); ++k) {
    const Indices& places = curves.places[k];
    const Term& term = curves.terms[k].term;
    const Index count = places.size();
    if (count == 0) continue;
    Matrix own =
        term.given.size() ? term.given
        : term.x.cols()
            ? correlations(term.x, term.x, theta_of(curves.terms[k], batch, point), term.kernel)
            : Matrix::Ones(count, count);
    own *= variance_of(curves.terms[k], batch, point);
    for (Index i = 0; i < term.level.size(); ++i) {
      own.row(i) = (term.level.array() == term.level[i]).transpose().select(own.row(i), 0.0);
    }
    if (count == curves.latents) return own;
    if (!whole.size()) whole.setZero(curves.latents, curves.latents);
    whole(places, places) = own;
  }
  return whole;
}

Reduction::Reduction(const Curves& curves, const CurveBatch& batch, Index point,
                     const Runtime& runtime)
    : rows(curves.sites.size()),
      tied(curves.sites.size()),
      latent(latent_covariance(curves, batch, point)) {
  std::vector<double> constants(rows.size());
  runtime.for_each(rows.size(), [&](Index s, int, const Runtime&) {
    const CurveSite& site = curves.sites[s];
    const Index q = site.columns();
    SiteRows own(curves, batch, site, point);
    own.markov.whiten(own.columns);
    const Matrix gram = own.columns.transpose() * own.columns.leftCols(q + 1);
    rows[s] = semidefinite_root(gram.topRows(q + 1), q).transpose();
    gather_at_the_end(rows[s], site.latents);
    tied[s] = std::min(rows[s].rows(), site.latents);
    const double left = gram(q, q) - rows[s].col(q).squaredNorm();
    constants[s] = own.is_factored ? own.markov.log_constant() + left : kUndefined;
  });
  constant = std::accumulate(constants.begin(), constants.end(), 0.0);
}

Elimination::Elimination(const Curves& curves, const Reduction& reduction, const Vector& variances,
                         const Runtime& runtime)
    : curves_(curves),
      reduction_(reduction),
      variances_(variances),
      rows_(reduction.rows),
      starts_(rows_.size() + 1, 0),
      constant_(reduction.constant) {
  std::partial_sum(reduction.tied.begin(), reduction.tied.end(), starts_.begin() + 1);
  const Index order = starts_.back();
  spread_.resize(order, curves.latents);
  for (std::size_t s = 0; s < rows_.size(); ++s) {
    const CurveSite& site = curves.sites[s];
    if (const Vector v = variances.segment(site.first_cell, site.cells); v.any()) {
      const Matrix scaled = of_cells(s) * v.cwiseSqrt().asDiagonal();
      Matrix covariance = scaled * scaled.transpose();
      covariance.diagonal().array() += 1.0;
      const Eigen::LLT<Matrix> factor(covariance);
      factor.matrixL().solveInPlace(rows_[s]);
      constant_ += factor.info() == Eigen::Success
                       ? 2.0 * factor.matrixLLT().diagonal().array().log().sum()
                       : kUndefined;
    }
    spread_.middleRows(starts_[s], reduction.tied[s]).noalias() =
        tie(s) * reduction.latent.middleRows(site.first_latent, site.latents);
  }
  if (order == 0) return;
  Panels& lower = space_.cholesky.matrix();
  lower.reshape(Panels::Shape::kLower, order, order);
  lower.set_zero();
  for (std::size_t s = 0; s < rows_.size(); ++s) {
    const CurveSite& site = curves.sites[s];
    const Matrix columns =
        tie(s) *
        spread_.block(starts_[s], site.first_latent, order - starts_[s], site.latents).transpose();
    for (Index j = 0; j < columns.rows(); ++j) {
      for (Index i = j; i < columns.cols(); ++i) {
        lower(starts_[s] + i, starts_[s] + j) = columns(j, i);
      }
    }
  }
  for (Index i = 0; i < padded(order); ++i) lower(i, i) += 1.0;
  constant_ += space_.cholesky.factor(runtime) ? space_.cholesky.log_determinant() : kUndefined;
}

Matrix Elimination::whitened(std::size_t s, const MatrixView& residuals) const {
  const CurveSite& site = curves_.sites[s];
  Matrix rows = of_cells(s) * residuals.middleCols(site.first_cell, site.cells).transpose();
  return rows.colwise() += rows_[s].rightCols<1>();
}

Vector Elimination::log_density(const MatrixView& residuals, const Runtime& runtime) const {
  const Index points = residuals.rows(), order = starts_.back();
  Vector misfit = Vector::Constant(points, constant_);
  Panels tied;
  tied.reshape(Panels::Shape::kFull, points, order);
  tied.set_zero();
  for (std::size_t s = 0; s < rows_.size(); ++s) {
    const Matrix rows = whitened(s, residuals);
    const Index alone = rows.rows() - reduction_.tied[s];
    misfit += rows.topRows(alone).colwise().squaredNorm();
    for (Index i = alone; i < rows.rows(); ++i) {
      for (Index b = 0; b < points; ++b) tied(b, starts_[s] + i - alone) = rows(i, b);
    }
  }
  if (order > 0) {
    space_.cholesky.solve_rows(tied, runtime);
    misfit += squared_row_norms(tied).head(points);
  }
  return -0.5 * misfit;
}

std::pair<Vector, Vector> Elimination::weights(const Vector& residuals) const {
  std::vector<Vector> rows;
  Vector alpha = Vector::Zero(padded(starts_.back()));
  for (std::size_t s = 0; s < rows_.size(); ++s) {
    rows.push_back(whitened(s, residuals.transpose()));
    alpha.segment(starts_[s], reduction_.tied[s]) = rows[s].tail(reduction_.tied[s]);
  }
  if (alpha.size()) {
    space_.cholesky.forward(alpha);
    space_.cholesky.backward(alpha);
  }
  Vector of_z(curves_.cells), of_w(curves_.latents);
  for (std::size_t s = 0; s < rows_.size(); ++s) {
    const CurveSite& site = curves_.sites[s];
    rows[s].tail(reduction_.tied[s]) = alpha.segment(starts_[s], reduction_.tied[s]);
    const Vector all = rows_[s].transpose() * rows[s];
    of_w.segment(site.first_latent, site.latents) = all.head(site.latents);
    of_z.segment(site.first_cell, site.cells) = all.segment(site.latents, site.cells);
  }
  return {of_z, of_w};
}

// The latent values have the covariance K − (T·K)ᵀ·B⁻¹·T·K. Given them, the cells have V − V·ZᵀZ·V
// about a mean that moves with −V·Zᵀ·T.
std::vector<Matrix> Elimination::roots(const Runtime& runtime) const {
  const Index order = starts_.back();
  Matrix explained(curves_.latents, order);
  if (order > 0) {
    Panels rows;
    rows.reshape(Panels::Shape::kFull, curves_.latents, order);
    rows.set_zero();
    for (Index j = 0; j < order; ++j) {
      for (Index i = 0; i < curves_.latents; ++i) rows(i, j) = spread_(j, i);
    }
    space_.cholesky.solve_rows(rows, runtime);
    explained =
        Matrix::NullaryExpr(curves_.latents, order, [&](Index i, Index j) { return rows(i, j); });
  }
  std::vector<Matrix> found;
  for (std::size_t s = 0; s < rows_.size(); ++s) {
    const CurveSite& site = curves_.sites[s];
    const Index m = site.latents, c = site.cells, first = site.first_latent;
    const auto own = explained.middleRows(first, m);
    const Matrix of_w =
        semidefinite_root(reduction_.latent.block(first, first, m, m) - own * own.transpose(), m);
    const Vector v = variances_.segment(site.first_cell, c);
    const Matrix pulls = of_cells(s) * v.asDiagonal();
    const Matrix of_z = semidefinite_root(Matrix(v.asDiagonal()) - pulls.transpose() * pulls, c);
    Matrix& root = found.emplace_back(Matrix::Zero(m + c, of_w.cols() + of_z.cols()));
    root.topLeftCorner(m, of_w.cols()) = of_w;
    root.bottomLeftCorner(c, of_w.cols()) -=
        pulls.bottomRows(reduction_.tied[s]).transpose() * Matrix(tie(s) * of_w);
    root.bottomRightCorner(c, of_z.cols()) = of_z;
  }
  return found;
}

Vector Elimination::cell_precision(const Runtime& runtime) {
  Matrix inverse;
  if (starts_.back() > 0) inverse = space_.inverse(starts_.back(), runtime);
  Vector precision(curves_.cells);
  for (std::size_t s = 0; s < rows_.size(); ++s) {
    const Index tied = reduction_.tied[s];
    Matrix solved = of_cells(s);
    solved.bottomRows(tied) =
        inverse.block(starts_[s], starts_[s], tied, tied) * of_cells(s).bottomRows(tied);
    precision.segment(curves_.sites[s].first_cell, solved.cols()) =
        solved.cwiseProduct(of_cells(s)).colwise().sum();
  }
  return precision;
}

Matrix Elimination::latent_precision(const Runtime& runtime) {
  Matrix values;
  if (starts_.back() > 0) values = space_.inverse(starts_.back(), runtime);
  for (int side = 0; side < 2; ++side) {  // X ← (Tᵀ·X)ᵀ
    Matrix product(curves_.latents, values.cols());
    for (std::size_t s = 0; s < rows_.size(); ++s) {
      product.middleRows(curves_.sites[s].first_latent, curves_.sites[s].latents).noalias() =
          tie(s).transpose() * values.middleRows(starts_[s], reduction_.tied[s]);
    }
    values = product.transpose();
  }
  return values;
}

}  // namespace osscal
