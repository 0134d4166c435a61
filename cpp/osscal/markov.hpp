// Errors along a curve, in time linear in its n points. With J states that are each N(0, 1),
//   y_i = z_iᵀx_i + ε_i        ε_i ~ N(0, d_i)        corr(x_ij, x_(i−1)j) = φ_ij
// and M is the covariance of y. Kalman's filter whitens any columns. De Jong's (1989) smoother
// gives M⁻¹ times them, and with it every slope (Koopman and Shephard 1992).
#pragma once

#include "osscal/types.hpp"

namespace osscal {

// For columns X and the objective −(tr XᵀM⁻¹X + log|M|)/2.
struct Smoothed {
  Matrix weights;       // n × c: M⁻¹X
  Matrix states;        // n × c: the mean of zᵀx, given each column
  Vector precision;     // n: the diagonal of M⁻¹
  Vector variance;      // n: of zᵀx, given a column
  Matrix load_slopes;   // n × J: in z
  Matrix decay_slopes;  // n × J: in φ
};

class Markov {
 public:
  // Fill these, then call filter(). A row with an infinite d is not measured.
  Vector own;          // n: d
  Matrix load, decay;  // n × J: z, and φ, which is 0 where a state starts anew

  // False if M is not positive definite.
  [[nodiscard]] bool filter();
  // −2 times the log density of a column of zeros.
  double log_constant() const { return log_constant_; }
  // X ← L⁻¹·X, where M = L·Lᵀ: 4J flops an entry.
  void whiten(Matrix& columns) const;
  Smoothed smooth(Matrix columns) const;

 private:
  // Turns each row into its innovation. `past` (n·J × c), if given, gets the filtered states.
  void innovate(Matrix& columns, Matrix* past) const;

  Vector precision_;   // n: of each innovation
  Matrix gain_;        // n × J
  Matrix covariance_;  // n × J²: of the filtered states
  double log_constant_ = 0.0;
};

}  // namespace osscal
