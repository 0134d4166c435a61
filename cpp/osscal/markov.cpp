#include "osscal/markov.hpp"

#include <cmath>
#include <vector>

namespace osscal {
namespace {

// Rows are short, so plain loops beat Eigen's expressions.
inline void add_multiple(double* to, double factor, const double* from, Index count) {
  for (Index c = 0; c < count; ++c) to[c] += factor * from[c];
}

inline double inner(const double* first, const double* second, Index count) {
  return Eigen::Map<const Vector>(first, count).dot(Eigen::Map<const Vector>(second, count));
}

}  // namespace

bool Markov::filter() {
  const Index n = own.size(), states = load.cols();
  Eigen::ArrayXd variance = own;
  gain_.resize(n, states);
  covariance_.resize(n, states * states);
  for (Index i = 0; i < n && states > 0; ++i) {
    const double *z = &load(i, 0), *phi = &decay(i, 0);
    double *p = &covariance_(i, 0), *g = &gain_(i, 0);
    for (Index j = 0; j < states; ++j) {
      g[j] = 0.0;
      for (Index k = 0; k < states; ++k) {  // P = I + Φ·(P − I)·Φ
        const Index at = j * states + k;
        p[at] = (j == k) + (i ? phi[j] * phi[k] * (covariance_(i - 1, at) - (j == k)) : 0.0);
        g[j] += p[at] * z[k];
      }
      variance[i] += z[j] * g[j];
    }
    const double precision = 1.0 / variance[i];
    for (Index j = 0; j < states; ++j) {
      for (Index k = 0; k < states; ++k) p[j * states + k] -= g[j] * g[k] * precision;
    }
    for (Index j = 0; j < states; ++j) g[j] *= precision;
  }
  precision_ = variance.inverse();
  const Eigen::ArrayXd logs = variance.log();
  log_constant_ = variance.isFinite().select(logs + kLogTwoPi, 0.0).sum();
  return (variance > 0.0).all();
}

void Markov::innovate(Matrix& columns, Matrix* past) const {
  const Index states = load.cols(), width = columns.cols();
  Matrix state = Matrix::Zero(states, width);
  if (past) past->resize(columns.rows() * states, width);
  for (Index i = 0; i < columns.rows() && states > 0; ++i) {
    double* row = &columns(i, 0);
    for (Index j = 0; j < states; ++j) {
      add_multiple(row, -load(i, j) * decay(i, j), &state(j, 0), width);
    }
    for (Index j = 0; j < states; ++j) {
      const double phi = decay(i, j), g = gain_(i, j);
      double* a = &state(j, 0);
      for (Index c = 0; c < width; ++c) a[c] = phi * a[c] + g * row[c];
    }
    if (past) past->middleRows(i * states, states) = state;
  }
}

void Markov::whiten(Matrix& columns) const {
  innovate(columns, nullptr);
  const Vector roots = precision_.cwiseSqrt();
  columns = roots.asDiagonal() * columns;
}

// r and N are the smoother's cumulants: at the top of the loop, those of the rows after i.
Smoothed Markov::smooth(Matrix columns) const {
  const Index n = own.size(), states = load.cols(), width = columns.cols();
  Matrix past;
  innovate(columns, &past);
  Smoothed out{
      precision_.asDiagonal() * columns, Matrix::Zero(n, width), precision_, Vector::Zero(n),
      Matrix::Zero(n, states),           Matrix::Zero(n, states)};
  Matrix r = Matrix::Zero(states, width), big_n = Matrix::Zero(states, states);
  Vector state(width), n_g(states), p_z(states);
  for (Index i = n - 1; i >= 0 && states > 0; --i) {
    const double *z = &load(i, 0), *phi = &decay(i, 0), *g = &gain_(i, 0), *p = &covariance_(i, 0);
    double* u = &out.weights(i, 0);
    for (Index j = 0; j < states; ++j) {
      add_multiple(u, -g[j], &r(j, 0), width);
      n_g[j] = p_z[j] = 0.0;
      for (Index k = 0; k < states; ++k) {
        n_g[j] += big_n(j, k) * g[k];
        p_z[j] += p[j * states + k] * z[k];
      }
      out.precision[i] += g[j] * n_g[j];
    }
    for (Index j = 0; j < states; ++j) {
      state = past.row(i * states + j);
      double slope = -g[j], left = z[j];
      for (Index k = 0; k < states; ++k) {
        add_multiple(state.data(), p[j * states + k], &r(k, 0), width);
        slope += p[j * states + k] * n_g[k];
        left -= big_n(j, k) * p_z[k];
      }
      out.load_slopes(i, j) = slope + inner(u, state.data(), width);
      out.variance[i] += p_z[j] * left;
      add_multiple(&out.states(i, 0), z[j], state.data(), width);
    }
    for (Index j = 0; j < states; ++j) {
      add_multiple(&r(j, 0), z[j], u, width);
      for (Index k = 0; k < states; ++k) {
        big_n(j, k) += z[j] * z[k] * out.precision[i] - z[j] * n_g[k] - n_g[j] * z[k];
      }
    }
    for (Index j = 0; j < states && i > 0; ++j) {
      double slope = inner(&r(j, 0), &past((i - 1) * states + j, 0), width);
      for (Index k = 0; k < states; ++k) {
        const double before = covariance_(i - 1, j * states + k) - (j == k);
        slope += (inner(&r(j, 0), &r(k, 0), width) - big_n(j, k)) * phi[k] * before;
      }
      out.decay_slopes(i, j) = slope;
    }
    for (Index j = 0; j < states; ++j) {
      r.row(j) *= phi[j];
      for (Index k = 0; k < states; ++k) big_n(j, k) *= phi[j] * phi[k];
    }
  }
  return out;
}

}  // namespace osscal
