#include "osscal/schur.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <vector>

#include "osscal/gaussian.hpp"

namespace osscal {
namespace {

constexpr double kUndefined = std::numeric_limits<double>::quiet_NaN();

auto row_for(const MatrixView& matrix, Index point) {
  return matrix.row(matrix.rows() == 1 ? 0 : point).transpose();
}

// C(u) for one point after another. The part that does not depend on u is built once if shared.
class Complement {
 public:
  struct Space {
    ScaledPoints x, other_x;
    Cholesky cholesky;
    Panels scratch;
  };

  Complement(const Field& field, const MatrixView& hyperparameters, const MatrixView& variances,
             const Runtime& runtime)
      : field_(field),
        hyperparameters_(hyperparameters),
        variances_(variances),
        order_(variances.cols() == sites() ? 0 : std::lround(std::sqrt(variances.cols()))) {
    if (hyperparameters.rows() == 1 && variances.rows() > 1 && bias_variance(0) > 0.0) {
      ScaledPoints x;
      x.assign(field.x, theta(0), field.kernel);
      fill_covariance(x, bias_variance(0), fixed_diagonal(0), shared_, runtime);
    }
  }

  Index sites() const { return field_.x.rows(); }
  Vector theta(Index b) const { return row_for(hyperparameters_, b).head(field_.x.cols()); }
  double bias_variance(Index b) const { return row_for(hyperparameters_, b)[field_.x.cols()]; }
  double noise_variance(Index b) const { return row_for(hyperparameters_, b)[field_.x.cols() + 1]; }
  bool is_dense() const { return order_ > 0; }
  bool is_diagonal(Index b) const { return !is_dense() && bias_variance(b) == 0.0; }
  // Row i of a dense V(u), where the other sites follow the F tested ones; or all of a diagonal
  // one.
  const double* errors(Index b, Index i) const {
    return row_for(variances_, b).data() + i * order_;
  }
  // C(u), where it is diagonal
  Vector diagonal(Index b) const { return fixed_diagonal(b) + row_for(variances_, b); }

  bool factor(Index b, Space& space, const Runtime& runtime) const {
    Panels& lower = space.cholesky.matrix();
    if (shared_.count() > 0) {
      lower.assign(shared_);
    } else {
      space.x.assign(field_.x, theta(b), field_.kernel);
      fill_covariance(space.x, bias_variance(b), fixed_diagonal(b), lower, runtime);
    }
    for (Index i = 0; i < sites() && !is_dense(); ++i) lower(i, i) += row_for(variances_, b)[i];
    for (Index top = 0; top < sites() && is_dense(); top += kPanelRows) {
      const Index count = std::min(kPanelRows, sites() - top);
      for (Index j = 0; j < top + count; ++j) {
        Eigen::Map<Vector>(&lower(top, j), count) +=
            Eigen::Map<const Vector>(errors(b, j) + top, count);
      }
    }
    return space.cholesky.factor(runtime);
  }

  double log_density(Index b, double quadratic, double log_determinant) const {
    return field_.repeat_log_density(noise_variance(b)) -
           0.5 * (static_cast<double>(sites()) * kLogTwoPi + log_determinant + quadratic);
  }

  double diagonal_log_density(Index b, const Vector& residual) const {
    const Eigen::ArrayXd variance = diagonal(b);
    return log_density(b, (residual.array().square() / variance).sum(), variance.log().sum());
  }

 private:
  Vector fixed_diagonal(Index b) const {
    return (noise_variance(b) * field_.noise).array() + kBiasJitter * bias_variance(b);
  }

  const Field& field_;
  const MatrixView &hyperparameters_, &variances_;
  Index order_;  // of a dense V(u), and else 0
  Panels shared_;
};

// When the whole batch shares C, one factor serves it at F² flops a point.
Vector with_one_factor(const Complement& complement, const MatrixView& residuals,
                       const Runtime& runtime) {
  Vector result = Vector::Constant(residuals.rows(), kUndefined);
  runtime.for_each_matrix(1, complement.sites(), [&](Index, int, const Runtime& inner) {
    Complement::Space space;
    if (!complement.factor(0, space, inner)) return;
    Panels& rows = space.scratch;
    rows.reshape(Panels::Shape::kFull, residuals.rows(), complement.sites());
    rows.set_zero();
    for (Index b = 0; b < residuals.rows(); ++b) {
      for (Index i = 0; i < complement.sites(); ++i) rows(b, i) = residuals(b, i);
    }
    space.cholesky.solve_rows(rows, inner);
    const double constant = complement.log_density(0, 0.0, space.cholesky.log_determinant());
    result = constant - 0.5 * squared_row_norms(rows).head(residuals.rows()).array();
  });
  runtime.advance(residuals.rows());
  return result;
}

void condition_with_one_factor(const Complement& complement, const MatrixView& residuals,
                               Conditional& result, const Runtime& runtime) {
  const Index sites = complement.sites();
  Complement::Space space;
  bool is_factored = false;
  runtime.for_each_matrix(1, sites, [&](Index, int, const Runtime& inner) {
    if (!(is_factored = complement.factor(0, space, inner))) return;
    result.precision.rowwise() =
        inverse_diagonal(space.cholesky, sites, space.scratch, inner).transpose();
  });
  if (!is_factored) return;
  const double constant = complement.log_density(0, 0.0, space.cholesky.log_determinant());
  runtime.for_each(residuals.rows(), [&](Index b, int, const Runtime&) {
    Vector weights = pad(residuals.row(b));
    space.cholesky.forward(weights);
    result.log_likelihood[b] = constant - 0.5 * weights.squaredNorm();
    space.cholesky.backward(weights);
    result.weights.row(b) = weights.head(sites);
  });
}

// The bias and the emulator's error together, at the other sites. `scratch` holds R(other, x), and
// their covariance with the residuals is c = τ²·R + V: the mean is cᵀC⁻¹r, and cᵀC⁻¹c is explained.
void condition_with_errors(const Complement& complement, Index b, const Vector& weights,
                           Complement::Space& space, Conditional& result, const Runtime& runtime) {
  const Index sites = complement.sites(), others = result.bias_mean.cols();
  const double scale = complement.bias_variance(b);
  for (Index g = 0; g < others; ++g) {
    const double* errors = complement.errors(b, sites + g);
    double* entry = &space.scratch(g, 0);
    for (Index i = 0; i < sites; ++i, entry += kPanelRows) {
      *entry = scale * *entry + errors[i];
      result.bias_mean(b, g) += *entry * weights[i];
    }
    result.bias_variance(b, g) = scale + errors[sites + g];
  }
  space.cholesky.solve_rows(space.scratch, runtime);
  const Vector left =
      result.bias_variance.row(b).transpose() - squared_row_norms(space.scratch).head(others);
  result.bias_variance.row(b) = left.array().max(0.0) + scale * kBiasJitter;
}

}  // namespace

Matrix schur_inverse(const Field& field, const MatrixView& hyperparameters,
                     const MatrixView& variances, const Runtime& runtime) {
  const Complement complement(field, hyperparameters, variances, runtime);
  const Index sites = complement.sites();
  Matrix result = Matrix::Constant(sites, sites, kUndefined);
  runtime.for_each_matrix(1, sites, [&](Index, int, const Runtime& inner) {
    Complement::Space space;
    if (!complement.factor(0, space, inner)) return;
    Panels& inverse = space.cholesky.matrix();
    space.cholesky.invert(space.scratch, inner);
    multiply_by_transpose(space.scratch, inverse, inner);
    for (Index i = 0; i < sites; ++i) {
      for (Index j = 0; j <= i; ++j) result(i, j) = result(j, i) = inverse(i, j);
    }
  });
  return result;
}

// The slopes of all the parts of C sum to (wᵀr − F)/2, which gives that of the bias at no cost.
// Below, C and w are those before scaling by s, so A = (wwᵀ/s − C⁻¹)/2.
Slopes schur_slopes(const Field& field, const MatrixView& hyperparameters,
                    const MatrixView& residuals, const MatrixView& variances, double least_scale,
                    const Runtime& runtime) {
  const Complement complement(field, hyperparameters, variances, runtime);
  const Index batch = residuals.rows(), sites = complement.sites(), d = field.x.cols();
  const auto count = static_cast<double>(sites);
  Slopes result{Vector::Constant(batch, kUndefined), Matrix::Constant(batch, d + 2, kUndefined),
                Matrix::Constant(batch, sites, kUndefined), Vector::Constant(batch, kUndefined)};
  std::vector<Complement::Space> spaces(runtime.threads());
  runtime.for_each_matrix(batch, sites, [&](Index b, int worker, const Runtime& inner) {
    Complement::Space& space = spaces[worker];
    const bool is_diagonal = complement.is_diagonal(b);
    const double noise = complement.noise_variance(b);
    Vector w = pad(residuals.row(b)), precision(sites);  // the diagonal of C⁻¹
    Panels& inverse = space.cholesky.matrix();
    double quadratic, log_determinant;
    if (is_diagonal) {
      precision = complement.diagonal(b).cwiseInverse();
      w.head(sites).array() *= precision.array();
      quadratic = w.head(sites).dot(residuals.row(b));
      log_determinant = -precision.array().log().sum();
    } else {
      if (!complement.factor(b, space, inner)) return;
      space.cholesky.forward(w);
      quadratic = w.squaredNorm();
      log_determinant = space.cholesky.log_determinant();
      space.cholesky.backward(w);
      space.cholesky.invert(space.scratch, inner);
      multiply_by_transpose(space.scratch, inverse, inner);
      for (Index i = 0; i < sites; ++i) precision[i] = inverse(i, i);
    }
    const double likeliest = (quadratic + field.scatter / noise) / (count + field.repeats);
    const double s = result.scale[b] = least_scale > 0.0 ? std::max(likeliest, least_scale) : 1.0;
    result.log_likelihood[b] =
        field.repeat_log_density(s * noise) -
        0.5 * (count * (kLogTwoPi + std::log(s)) + log_determinant + quadratic / s);
    result.residuals.row(b) = -w.head(sites) / s;

    const Vector own = 0.5 * (w.head(sites).array().square() / s - precision.array());  // diag A
    const double of_noise = noise * own.dot(field.noise);
    auto slopes = result.hyperparameters.row(b);
    slopes.setZero();
    slopes[d + 1] = of_noise + 0.5 * (field.scatter / (s * noise) - field.repeats);
    if (is_diagonal) return;
    double of_errors = 0.0;
    for (Index i = 0; i < sites; ++i) {
      const double* errors = complement.errors(b, i);
      of_errors += own[i] * errors[i];
      for (Index j = 0; j < i && complement.is_dense(); ++j) {
        of_errors += (w[i] * w[j] / s - inverse(i, j)) * errors[j];
      }
    }
    slopes[d] = 0.5 * (quadratic / s - count) - of_errors - of_noise;
    space.x.assign(field.x, complement.theta(b), field.kernel);
    slopes.head(d) =
        complement.bias_variance(b) * lengthscale_gradient(space.x, w, s, inverse, inner);
  });
  return result;
}

Vector schur_log_likelihood(const Field& field, const MatrixView& hyperparameters,
                            const MatrixView& residuals, const MatrixView& variances,
                            const Runtime& runtime) {
  const Complement complement(field, hyperparameters, variances, runtime);
  const Index batch = residuals.rows(), sites = complement.sites();
  if (batch > 1 && hyperparameters.rows() == 1 && variances.rows() == 1 &&
      !complement.is_diagonal(0)) {
    return with_one_factor(complement, residuals, runtime);
  }
  Vector result = Vector::Constant(batch, kUndefined);
  std::vector<Complement::Space> spaces(runtime.threads());
  runtime.for_each_matrix(batch, sites, [&](Index b, int worker, const Runtime& inner) {
    Complement::Space& space = spaces[worker];
    if (complement.is_diagonal(b)) {
      result[b] = complement.diagonal_log_density(b, residuals.row(b));
    } else if (complement.factor(b, space, inner)) {
      Vector z = pad(residuals.row(b));
      space.cholesky.forward(z);
      result[b] = complement.log_density(b, z.squaredNorm(), space.cholesky.log_determinant());
    }
    inner.advance(1);
  });
  return result;
}

Conditional schur_condition(const Field& field, const MatrixView& hyperparameters,
                            const MatrixView& residuals, const MatrixView& variances,
                            const MatrixView& other_x, const Runtime& runtime) {
  const Complement complement(field, hyperparameters, variances, runtime);
  const Index batch = residuals.rows(), sites = complement.sites(), others = other_x.rows();
  Conditional result;
  result.log_likelihood.setConstant(batch, kUndefined);
  result.precision = result.weights.setConstant(batch, sites, kUndefined);
  result.bias_variance = result.bias_mean.setZero(batch, others);
  if (hyperparameters.rows() == 1 && variances.rows() == 1 && others == 0 &&
      !complement.is_diagonal(0)) {
    condition_with_one_factor(complement, residuals, result, runtime);
    return result;
  }
  std::vector<Complement::Space> spaces(runtime.threads());
  runtime.for_each_matrix(batch, sites, [&](Index b, int worker, const Runtime& inner) {
    Complement::Space& space = spaces[worker];
    const double scale = complement.bias_variance(b);
    inner.advance(1);
    if (complement.is_diagonal(b)) {
      result.log_likelihood[b] = complement.diagonal_log_density(b, residuals.row(b));
      result.precision.row(b) = complement.diagonal(b).cwiseInverse();
      result.weights.row(b) = result.precision.row(b).cwiseProduct(residuals.row(b));
      return;
    }
    if (!complement.factor(b, space, inner)) return;
    Vector weights = pad(residuals.row(b));
    space.cholesky.forward(weights);
    result.log_likelihood[b] =
        complement.log_density(b, weights.squaredNorm(), space.cholesky.log_determinant());
    space.cholesky.backward(weights);
    result.weights.row(b) = weights.head(sites);
    result.precision.row(b) = inverse_diagonal(space.cholesky, sites, space.scratch, inner);
    if (others == 0) return;

    // With k = R(other, x): the mean is τ²·kᵀC⁻¹r and the variance τ² − τ⁴·kᵀC⁻¹k.
    Vector products;
    space.x.assign(field.x, complement.theta(b), field.kernel);
    space.other_x.assign(other_x, complement.theta(b), field.kernel);
    fill_cross_correlation(space.other_x, space.x, weights, space.scratch, products, inner);
    if (complement.is_dense())
      return condition_with_errors(complement, b, weights, space, result, inner);
    result.bias_mean.row(b) = scale * products.head(others);
    space.cholesky.solve_rows(space.scratch, inner);
    const Eigen::ArrayXd explained = scale * squared_row_norms(space.scratch).head(others);
    result.bias_variance.row(b) = scale * (kBiasJitter + (1.0 - explained).max(0.0));
  });
  return result;
}

}  // namespace osscal
