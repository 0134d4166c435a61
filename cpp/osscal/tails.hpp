// Student-t noise as a scale mixture: row i's noise variance is divided by λ_i ~ Gamma(ν/2, ν/2).
#pragma once

#include <cstdint>

#include "osscal/block.hpp"

namespace osscal {

// For the B points of a batch.
struct Tails {
  Vector freedom;  // B: ν
  Matrix weights;  // B × n: λ
  Matrix noise;    // B × n: the variance at λ = 1; 0 for a row that has none
  // B × n, if rows are censored: their limits as residuals, and the variances that stand for them
  Matrix limits, stand_ins;
  std::vector<std::uint64_t> seeds;  // B
};

// New weights, by a Metropolis–Hastings step for each row in turn, with all else that C holds
// integrated out. The batch's own noise must be noise/weights. 4n³/3 flops a point.
Matrix redraw_weights(const Block& block, const Batch& batch, const Tails& tails,
                      const Runtime& runtime);

}  // namespace osscal
