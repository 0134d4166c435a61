// The n measured points of one output's curves, at a cost that is linear in n.
//   r = e + Z·ρ(u) ~ N(0, C)        C = M + W·K·Wᵀ + Z·V(u)·Zᵀ
//
// Each site's rows load on a few columns of their own. Z has its emulator's components, the cells,
// whose errors have the diagonal V and whose residuals are ρ. W has the values of latent terms,
// such as the bias at some knots, whose covariance K ties the sites together. M holds the terms
// that are independent, or Markov along a site's rows.
#pragma once

#include <cstdint>
#include <limits>

#include "osscal/density.hpp"

namespace osscal {

inline constexpr double kInfinite = std::numeric_limits<double>::infinity();

struct CurveTerm {
  enum class Kind { kIndependent = 0, kMarkov = 1, kLatent = 2 };
  Kind kind;
  // For a latent term, R is over its values, site after site. For a Markov one it is over the rows:
  // exp(−|Δx|/√θ), or 1 if there is no x, along each stretch of a site's rows that has one level.
  Term term;
};

struct CurveSite {
  Indices rows;     // of the block, in their order along the curves
  Matrix loadings;  // rows × columns: W, term after term, and then Z
  Indices widths;   // the columns of each term; 0 unless it is latent
  // Set by the block, which also pads the loadings to whole packets with a column to spare
  Index latents = 0, cells = 0, first_latent = 0, first_cell = 0;
  Matrix gaps{};  // rows × Markov terms: |Δx| from the row before; infinite where a level starts

  Index columns() const { return latents + cells; }
};

struct Curves {
  Curves(std::vector<CurveTerm> terms, std::vector<CurveSite> sites);

  std::vector<CurveTerm> terms;
  std::vector<CurveSite> sites;
  Indices markov;               // those terms
  std::vector<Indices> places;  // of each term's values, among all the latent ones
  Index size = 0, latents = 0, cells = 0;
};

// Its residuals are ρ, B × cells.
struct CurveBatch : Batch {
  MatrixView rest;  // e, as B × n or one row; NaN at a row that is not measured
};

// With q columns at a site and L latent values: n·q² + L³/3 flops a point. The first part is shared
// by points that differ only in ρ and V, and the second by those that differ only in ρ.
Vector log_density(const Curves& curves, const CurveBatch& batch, const Runtime& runtime);

// Its `residuals` are the slopes in ρ, and its `scales` are empty unless they are asked for.
Gradient gradient(const Curves& curves, const CurveBatch& batch, bool of_scales,
                  const Runtime& runtime);

struct ByCell {
  Matrix weights, precision;  // B × cells: Zᵀ·C⁻¹·r, and the diagonal of Zᵀ·C⁻¹·Z
};
ByCell solve(const Curves& curves, const CurveBatch& batch, const Runtime& runtime);

// A row's signal is all of it but the independent terms.
struct ByRow {
  Matrix weights, precision;  // B × n: C⁻¹·r, and the diagonal of C⁻¹
  Matrix mean, variance;      // B × n: of the signal, given the measured rows
};
ByRow smooth(const Curves& curves, const CurveBatch& batch, const Runtime& runtime);

// A draw of the signal from its prior, for each point and its seed: B × n.
Matrix draw_signal(const Curves& curves, const CurveBatch& batch,
                   const std::vector<std::uint64_t>& seeds, const Runtime& runtime);

}  // namespace osscal
