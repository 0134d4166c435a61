// Fitted surrogates, evaluated on batches of points:
//   m(u) = kᵀK⁻¹y      v(u) = τ²·(1 + η − kᵀK⁻¹k)      K = R(θ) + η·I
#pragma once

#include <memory>
#include <mutex>
#include <vector>

#include "osscal/gp_fit.hpp"

namespace osscal {

// For B points and S surrogates. Fields that were not asked for are empty.
struct Moments {
  Matrix mean, variance;                    // B × S
  Matrix mean_gradient, variance_gradient;  // B × (S·p), the parameter varying fastest
};

// The sites at which surrogates over (u, x) are asked. On-site surrogates have no x.
struct Places {
  Matrix x;                      // S × d
  std::vector<Index> surrogate;  // S: the one that serves each site
};

// Owns its runs, which cost O(n·p) a surrogate. A variance also needs the 4n²-byte factor: that is
// rebuilt for the call, or read from a cache of bounded size, with the same result to the last bit.
// Any number of threads may use one bank. Points are B × p, or B × (S·p) if each site has its own.
class SurrogateBank {
 public:
  // hyperparameters: S × (p + 1), each row (θ, η). A surrogate is first factored when needed.
  SurrogateBank(std::vector<Runs> runs, Matrix hyperparameters);

  Index size() const { return static_cast<Index>(runs_.size()); }
  Index dimension() const { return hyperparameters_.cols() - 1; }

  Places one_site_each() const;

  // n exponentials a site and point.
  Moments means(const MatrixView& points, const Places& places, bool gradients,
                const Runtime& runtime) const;
  // `variance` is B × S²: between two sites of one surrogate τ²·(R_ij + η·δ_ij − k_iᵀK⁻¹k_j), and
  // else zero. n² flops a site and point. Advances the runtime by one a site.
  Moments covariances(const MatrixView& points, const Places& places, std::size_t cache_bytes,
                      const Runtime& runtime) const;
  // n² flops a surrogate and point. New factors are kept while the cache is under `cache_bytes`.
  // Advances the runtime by one a surrogate.
  Moments moments(const MatrixView& points, bool gradients, std::size_t cache_bytes,
                  const Runtime& runtime) const;
  // S × 4: τ², the log-likelihood, and the root mean square and median variance of the
  // leave-one-run-out errors if asked for, else NaN. Advances the runtime by one a surrogate.
  Matrix summaries(bool leave_one_out, const Runtime& runtime) const;

  std::size_t cached_bytes() const;

 private:
  struct Solved {
    ScaledPoints design;
    Vector alpha;
    double quadratic, log_determinant;
  };
  struct Workspace;

  // These two give null where K is not positive definite; the surrogate's outputs are then NaN.
  const Solved* solved(Index s, Workspace& workspace, const Runtime& runtime) const;
  const Cholesky* factor(Index s, std::size_t cache_bytes, Workspace& workspace,
                         const Runtime& runtime) const;
  void add_variance_gradients(Index s, const Cholesky& cholesky, const Solved& solution,
                              const ScaledPoints& points, Moments& moments) const;
  Vector theta(Index s) const { return hyperparameters_.row(s).head(dimension()); }

  std::vector<Runs> runs_;
  Matrix hyperparameters_;
  Index largest_ = 0;

  // Entries are set once, under the mutex, and then live as long as the bank.
  mutable std::mutex mutex_;
  mutable std::vector<std::unique_ptr<const Solved>> solved_;
  mutable std::vector<std::unique_ptr<const Cholesky>> factors_;
  mutable std::size_t cached_bytes_ = 0;
};

}  // namespace osscal
