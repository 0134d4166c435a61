// Errors along a curve, in time linear in its n points. With J states that are each N(0, 1),
//   y_i = z_iᵀx_i + ε_i        ε_i ~ N(0, d_i)        corr(x_ij, x_(i−1)j) = φ_ij
// and M is the covariance of y. Kalman's filter whitens any columns. De Jong's (1989) smoother
// gives M⁻¹ times them, and with it every slope (Koopman and Shephard 1992).
#pragma once

#include "osscal/simd.hpp"

namespace osscal {

// Columns come in whole packets, padded with zeros.
inline Index in_packets(Index count) { return (count + kLanes - 1) / kLanes * kLanes; }

// For columns X and the objective −(tr XᵀM⁻¹X + log|M|)/2.
struct Smoothed {
  Matrix weights;       // n × c: M⁻¹X
  Vector precision;     // n: the diagonal of M⁻¹
  Vector variance;      // n: of zᵀx, given a column
  Matrix load_slopes;   // n × J: in z
  Matrix decay_slopes;  // n × J: in φ
};

class Markov {
 public:
  // Fill these, then call filter(). A row with an infinite d is not measured.
  Vector own;           // n: d
  Matrix loads, decay;  // n × J: z, and φ, which is 0 where a state starts anew

  // False if M is not positive definite.
  [[nodiscard]] bool filter();
  // −2 times the log density of a column of zeros.
  double log_constant() const { return log_constant_; }
  // X ← L⁻¹·X, where M = L·Lᵀ: 4J flops an entry.
  void whiten(Matrix& columns) const;
  // `signal`, if given, gains the mean of zᵀx given each column.
  Smoothed smooth(Matrix columns, Matrix* signal) const;

 private:
  // Turns each row into its innovation times its factor. `past`, if given, gets the filtered states
  // before the first row and after each: (n + 1)·J × c.
  void innovate(Matrix& columns, const Vector& factors, Matrix* past) const;

  Vector precision_;   // n: of each innovation
  Matrix gain_;        // n × J
  Matrix covariance_;  // n × J²: of the filtered states
  double log_constant_ = 0.0;
};

}  // namespace osscal
