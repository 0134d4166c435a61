// The bindings of curves. Each method takes a batch as a tuple of its five members.
#pragma once

#include "block.hpp"
#include "osscal/curves.hpp"

namespace osscal {

// Runs work(batch, runtime) on the checked batch, while its arrays are kept alive.
template <class Work>
auto with_batch(const Curves& curves, const py::tuple& given, int threads, Work work) {
  const Array rows(given[0]), residuals(given[1]), variances(given[2]), rest(given[4]);
  const CurveBatch batch{
      {view(rows), view(residuals), view(variances), given[3].cast<std::vector<Matrix>>()},
      view(rest)};
  require(batch.residuals.cols() == curves.cells && batch.variances.cols() == curves.cells &&
              batch.rest.cols() == curves.size && batch.scales.size() == curves.terms.size(),
          "a batch needs a residual and a variance for each cell, and a rest for each row");
  require(fits(batch, batch.rest.rows()), "expected one row, or one for each point");
  for (std::size_t k = 0; k < curves.terms.size(); ++k) {
    check_term(batch, k, curves.terms[k].term, curves.size);
  }
  return released(threads, py::none(), [&](const Runtime& r) { return work(batch, r); });
}

inline Curves checked_curves(const std::vector<std::pair<int, GivenTerm>>& given_terms,
                             const std::vector<std::tuple<Indices, Matrix, Indices>>& given_sites) {
  using Kind = CurveTerm::Kind;
  require(!given_terms.empty(), "curves need a term");
  std::vector<CurveSite> sites;
  Indices values(given_terms.size(), 0), every;
  for (const auto& [rows, loadings, widths] : given_sites) {
    require(widths.size() == values.size() && loadings.rows() == static_cast<Index>(rows.size()),
            "a site needs a width for each term, and loadings for each row");
    Index left = loadings.cols();
    for (std::size_t k = 0; k < widths.size(); ++k) {
      require(widths[k] >= 0 && (left -= widths[k]) >= 0, "a site's widths exceed its columns");
      values[k] += widths[k];
    }
    every.insert(every.end(), rows.begin(), rows.end());
    sites.push_back({rows, loadings, widths});
  }
  std::sort(every.begin(), every.end());
  const auto n = static_cast<Index>(every.size());
  for (Index i = 0; i < n; ++i) require(every[i] == i, "each row must be at one site");
  std::vector<CurveTerm> terms;
  for (const auto& [number, given] : given_terms) {
    require(number >= 0 && number <= static_cast<int>(Kind::kLatent), "there is no such kind");
    const Kind kind = static_cast<Kind>(number);
    const Index count = values[terms.size()];
    const Term term = checked_term(given, kind == Kind::kLatent ? count : n);
    require((kind == Kind::kLatent || count == 0) &&
                (kind != Kind::kMarkov || (term.level.size() == n && term.x.cols() <= 1)),
            "a term does not match its kind");
    terms.push_back({kind, term});
  }
  return Curves(std::move(terms), std::move(sites));
}

inline void bind_curves(py::module_& m) {
  using B = const CurveBatch&;
  using R = const Runtime&;
  py::class_<Curves>(m, "Curves", py::module_local())
      .def(py::init(&checked_curves))
      .def("log_density",
           [](const Curves& c, py::tuple given, int threads) {
             return with_batch(c, given, threads, [&](B b, R r) { return log_density(c, b, r); });
           })
      .def("gradient",
           [](const Curves& c, py::tuple given, bool of_scales, int threads) {
             Gradient g = with_batch(c, given, threads,
                                     [&](B b, R r) { return gradient(c, b, of_scales, r); });
             return moved(g.log_density, g.factor, g.hyperparameters, g.residuals, g.scales);
           })
      .def("solve",
           [](const Curves& c, py::tuple given, int threads) {
             ByCell s = with_batch(c, given, threads, [&](B b, R r) { return solve(c, b, r); });
             return moved(s.weights, s.precision);
           })
      .def("smooth",
           [](const Curves& c, py::tuple given, int threads) {
             ByRow s = with_batch(c, given, threads, [&](B b, R r) { return smooth(c, b, r); });
             return moved(s.weights, s.precision, s.mean, s.variance);
           })
      .def("draw_signal",
           [](const Curves& c, py::tuple given, std::vector<std::uint64_t> seeds, int threads) {
             return with_batch(c, given, threads, [&](B b, R r) {
               require(static_cast<Index>(seeds.size()) == b.size(), "each point needs its seed");
               return draw_signal(c, b, seeds, r);
             });
           });
}

}  // namespace osscal
