// The F × F Schur complement of the joint covariance of all runs and tests:
//   r(u) ~ N(0, C(u))        C(u) = τ²·R(θ) + σ²·diag(noise) + V(u)
//
// For a batch of B points, `residuals` is B × F. `variances` and `hyperparameters`
// (· × (d + 2), each row θ, τ², σ²) have B rows, or one that the batch shares. A row of `variances`
// is the F entries of a diagonal V, or the F² of a dense one. With τ² = 0 and a diagonal V the
// cost is O(F). Where C is not positive definite the results are NaN.
#pragma once

#include "osscal/field.hpp"
#include "osscal/runtime.hpp"

namespace osscal {

// The log density of the tests given the runs, for each point. Advances the runtime by one a point.
Vector schur_log_likelihood(const Field& field, const MatrixView& hyperparameters,
                            const MatrixView& residuals, const MatrixView& variances,
                            const Runtime& runtime);

// The log density with all of its slopes. With w = C⁻¹r and A = (wwᵀ − C⁻¹)/2, any part D of C has
// the slope Σ A∘D in its own logarithm.
struct Slopes {
  Vector log_likelihood;   // B
  Matrix hyperparameters;  // B × (d + 2): in the logarithms of θ, τ² and σ²
  Matrix residuals;        // B × F: −w
  Vector scale;            // B: the factor on C, which is 1 unless it was profiled
};

// F³ flops a point. With a `least_scale` above 0, C and the repeats' noise are first multiplied by
// their likeliest common factor, which is at least that.
Slopes schur_slopes(const Field& field, const MatrixView& hyperparameters,
                    const MatrixView& residuals, const MatrixView& variances, double least_scale,
                    const Runtime& runtime);

// C⁻¹, for the first rows.
Matrix schur_inverse(const Field& field, const MatrixView& hyperparameters,
                     const MatrixView& variances, const Runtime& runtime);

// What prediction, leave-one-out and the likelihood's gradient are made of.
struct Conditional {
  Vector log_likelihood;  // B
  Matrix weights;         // B × F: C⁻¹r
  Matrix precision;       // B × F: the diagonal of C⁻¹
  Matrix bias_mean;       // B × G: of the bias at G other sites, given r
  Matrix bias_variance;   // B × G
};

// other_x: G × d. A dense V is then (F + G)², and the emulator's error at the other sites counts
// with their bias. Advances the runtime by one a point.
Conditional schur_condition(const Field& field, const MatrixView& hyperparameters,
                            const MatrixView& residuals, const MatrixView& variances,
                            const MatrixView& other_x, const Runtime& runtime);

}  // namespace osscal
