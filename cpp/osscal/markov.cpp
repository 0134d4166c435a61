#include "osscal/markov.hpp"

#include <cmath>
#include <type_traits>

namespace osscal {
namespace {

// Calls work(J). The usual counts are constants, so that the loops over the states vanish.
template <class Work>
void with_states(Index states, Work work) {
  if (states == 1) return work(std::integral_constant<Index, 1>{});
  if (states == 2) return work(std::integral_constant<Index, 2>{});
  if (states > 2) work(states);
}

// to = a·first + b·second, over whole packets
EIGEN_ALWAYS_INLINE void blend(double* to, double a, const double* first, double b,
                               const double* second, Index width) {
  for (Index c = 0; c < width; c += kLanes) {
    store(to + c, pmadd(broadcast(b), load(second + c), pmul(broadcast(a), load(first + c))));
  }
}

EIGEN_ALWAYS_INLINE void add_multiple(double* to, double factor, const double* from, Index width) {
  for (Index c = 0; c < width; c += kLanes) {
    store(to + c, pmadd(broadcast(factor), load(from + c), load(to + c)));
  }
}

EIGEN_ALWAYS_INLINE double inner(const double* first, const double* second, Index width) {
  Packet total = broadcast(0.0);
  for (Index c = 0; c < width; c += kLanes) total = pmadd(load(first + c), load(second + c), total);
  return predux(total);
}

}  // namespace

bool Markov::filter() {
  const Index n = own.size();
  Eigen::ArrayXd variance = own;
  gain_.resize(n, loads.cols());
  covariance_.resize(n, loads.cols() * loads.cols());
  with_states(loads.cols(), [&](auto states) {
    for (Index i = 0; i < n; ++i) {
      const double *z = &loads(i, 0), *phi = &decay(i, 0);
      double *p = &covariance_(i, 0), *g = &gain_(i, 0), total = variance[i];
      for (Index j = 0; j < states; ++j) {
        double sum = 0.0;
        for (Index k = 0; k < states; ++k) {  // P = I + Φ·(P − I)·Φ
          const Index at = j * states + k;
          p[at] = (j == k) + (i ? phi[j] * phi[k] * (p[at - states * states] - (j == k)) : 0.0);
          sum += p[at] * z[k];
        }
        total += z[j] * (g[j] = sum);
      }
      const double precision = 1.0 / (variance[i] = total);
      for (Index j = 0; j < states; ++j) {
        for (Index k = 0; k < states; ++k) p[j * states + k] -= g[j] * g[k] * precision;
      }
      for (Index j = 0; j < states; ++j) g[j] *= precision;
    }
  });
  precision_ = variance.inverse();
  const Eigen::ArrayXd logs = variance.log();
  log_constant_ = 0.0;
  for (Index i = 0; i < n; ++i) log_constant_ += precision_[i] > 0.0 ? logs[i] + kLogTwoPi : 0.0;
  return (variance > 0.0).all();
}

void Markov::innovate(Matrix& columns, const Vector& factors, Matrix* past) const {
  const Index n = columns.rows(), width = columns.cols();
  // The states after row i are at `kept` + (i + 1)·step; without `past` they stay in one place.
  Matrix latest;
  Matrix& kept = past ? *past : latest;
  kept.resize(loads.cols() * (past ? n + 1 : 1), width);
  kept.topRows(loads.cols()).setZero();
  const Index step = past ? loads.cols() * width : 0;
  const auto pass = [&](auto states) {
    for (Index i = 0; i < n; ++i) {
      double *row = &columns(i, 0), *a = kept.data() + i * step;
      for (Index j = 0; j < states; ++j) {
        add_multiple(row, -loads(i, j) * decay(i, j), a + j * width, width);
      }
      for (Index j = 0; j < states; ++j) {
        blend(a + step + j * width, decay(i, j), a + j * width, gain_(i, j), row, width);
      }
      blend(row, factors[i], row, 0.0, row, width);
    }
  };
  loads.cols() ? with_states(loads.cols(), pass) : pass(Index{0});
}

void Markov::whiten(Matrix& columns) const { innovate(columns, precision_.cwiseSqrt(), nullptr); }

// r and N are the smoother's cumulants: at the top of the loop, those of the rows after i.
Smoothed Markov::smooth(Matrix columns, Matrix* signal) const {
  const Index n = own.size(), width = columns.cols(), count = loads.cols();
  Matrix past, r = Matrix::Zero(count, width), big_n = Matrix::Zero(count, count);
  innovate(columns, precision_, &past);
  Smoothed out{std::move(columns), precision_, Vector::Zero(n), Matrix(n, count),
               Matrix::Zero(n, count)};
  Vector n_g(count), p_z(count);
  with_states(count, [&](auto states) {
    for (Index i = n - 1; i >= 0; --i) {
      const double *z = &loads(i, 0), *phi = &decay(i, 0), *g = &gain_(i, 0),
                   *p = &covariance_(i, 0);
      double *u = &out.weights(i, 0), precision = precision_[i];
      for (Index j = 0; j < states; ++j) {
        add_multiple(u, -g[j], &r(j, 0), width);
        n_g[j] = p_z[j] = 0.0;
        for (Index k = 0; k < states; ++k) {
          n_g[j] += big_n(j, k) * g[k];
          p_z[j] += p[j * states + k] * z[k];
        }
        precision += g[j] * n_g[j];
      }
      out.precision[i] = precision;
      for (Index j = 0; j < states; ++j) {
        double *state = &past((i + 1) * states + j, 0), slope = -g[j], left = z[j];
        for (Index k = 0; k < states; ++k) {  // from the filtered state to the smoothed one
          add_multiple(state, p[j * states + k], &r(k, 0), width);
          slope += p[j * states + k] * n_g[k];
          left -= big_n(j, k) * p_z[k];
        }
        out.load_slopes(i, j) = slope + inner(u, state, width);
        out.variance[i] += p_z[j] * left;
        if (signal) add_multiple(&(*signal)(i, 0), z[j], state, width);
      }
      for (Index j = 0; j < states; ++j) {
        add_multiple(&r(j, 0), z[j], u, width);
        for (Index k = 0; k < states; ++k) {
          big_n(j, k) += z[j] * z[k] * precision - z[j] * n_g[k] - n_g[j] * z[k];
        }
      }
      for (Index j = 0; j < states && i > 0; ++j) {
        double slope = inner(&r(j, 0), &past(i * states + j, 0), width);
        for (Index k = 0; k < states; ++k) {
          const double before = covariance_(i - 1, j * states + k) - (j == k);
          slope += (inner(&r(j, 0), &r(k, 0), width) - big_n(j, k)) * phi[k] * before;
        }
        out.decay_slopes(i, j) = slope;
      }
      for (Index j = 0; j < states; ++j) {
        blend(&r(j, 0), phi[j], &r(j, 0), 0.0, u, width);
        for (Index k = 0; k < states; ++k) big_n(j, k) *= phi[j] * phi[k];
      }
    }
  });
  return out;
}

}  // namespace osscal
