// The three steps by which curves' covariance is factored.
//
// 1. A site's rows are whitened under M, and reduced to k ≤ q rows that say as much of its columns.
// 2. Its cells are integrated out. That leaves at most one row for each of its latent values.
// 3. Those rows of all the sites have the covariance B = I + T·K·Tᵀ, which is factored.
#pragma once

#include "osscal/covariance.hpp"
#include "osscal/curves.hpp"
#include "osscal/markov.hpp"

namespace osscal {

// F with F·Fᵀ = A, for a semidefinite A, by Cholesky's method with pivots among the first `count`.
Matrix semidefinite_root(const Matrix& matrix, Index count);

// One site at one point of a batch.
struct SiteRows {
  SiteRows(const Curves& curves, const CurveBatch& batch, const CurveSite& site, Index point);

  std::vector<Vector> scales;  // each term's D
  Matrix columns;              // D·W, Z and e, in packets
  Markov markov;
  bool is_factored;
};

double variance_of(const CurveTerm& own, const CurveBatch& batch, Index point);
Vector theta_of(const CurveTerm& own, const CurveBatch& batch, Index point);
// The share of σ²·D² that a term adds to the diagonal of M.
double diagonal_share(const CurveTerm& own);
Matrix latent_covariance(const Curves& curves, const CurveBatch& batch, Index point);

// Step 1, which holds for any ρ and V.
struct Reduction {
  Reduction(const Curves& curves, const CurveBatch& batch, Index point, const Runtime& runtime);

  // Each k × (q + 1), in the columns of SiteRows. Only the last `tied` rows load on W.
  std::vector<Matrix> rows;
  Indices tied;
  Matrix latent;    // K
  double constant;  // −2 times the log density of what was reduced away; NaN if M is singular
};

// Steps 2 and 3, which hold for any ρ. It must not outlive its arguments.
class Elimination {
 public:
  Elimination(const Curves& curves, const Reduction& reduction, const Vector& variances,
              const Runtime& runtime);

  bool is_factored() const { return std::isfinite(constant_); }
  Vector log_density(const MatrixView& residuals, const Runtime& runtime) const;

  // At one point: Zᵀ·C⁻¹·r, and Wᵀ·C⁻¹·r
  std::pair<Vector, Vector> weights(const Vector& residuals) const;
  // For each site, F (q × ·) with F·Fᵀ the covariance of its columns' values, given the rows.
  std::vector<Matrix> roots(const Runtime& runtime) const;
  // The diagonal of Zᵀ·C⁻¹·Z, and Wᵀ·C⁻¹·W. Either uses up the factor.
  Vector cell_precision(const Runtime& runtime);
  Matrix latent_precision(const Runtime& runtime);

 private:
  Matrix whitened(std::size_t site, const MatrixView& residuals) const;  // k × B
  auto tie(std::size_t site) const {                                     // T
    return rows_[site].bottomLeftCorner(reduction_.tied[site], curves_.sites[site].latents);
  }
  auto of_cells(std::size_t site) const {
    return rows_[site].middleCols(curves_.sites[site].latents, curves_.sites[site].cells);
  }

  const Curves& curves_;
  const Reduction& reduction_;
  Vector variances_;
  std::vector<Matrix> rows_;  // the reduced ones, whitened under I + Z·V·Zᵀ
  Indices starts_;            // of each site's rows of B, and then their number
  Matrix spread_;             // T·K
  Workspace space_;
  double constant_;
};

}  // namespace osscal
