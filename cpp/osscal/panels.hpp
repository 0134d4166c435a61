// Matrices stored in the order in which the tile kernel reads them, so nothing is ever repacked.
#pragma once

#include <memory>

#include "osscal/simd.hpp"

namespace osscal {

inline Index panel_count(Index rows) { return (rows + kPanelRows - 1) / kPanelRows; }
inline Index padded(Index rows) { return panel_count(rows) * kPanelRows; }

// Rows come in panels of kPanelRows, and a panel is stored column after column. A triangular matrix
// stores only the columns up to, or from, each panel's diagonal square. Rows and columns are padded
// to whole panels.
class Panels {
 public:
  enum class Shape { kFull, kLower, kUpper };

  // Leaves the entries unset, and keeps the allocation if it is large enough.
  void reshape(Shape shape, Index rows, Index columns);

  Index count() const { return count_; }
  Index columns() const { return columns_; }
  Index first_column(Index panel) const { return shape_ == Shape::kUpper ? panel * kPanelRows : 0; }
  Index end_column(Index panel) const {
    return shape_ == Shape::kLower ? (panel + 1) * kPanelRows : columns_;
  }

  // The kPanelRows entries of one column of a panel; the next column follows.
  double* strip(Index panel, Index column) { return data_.get() + offset(panel, column); }
  const double* strip(Index panel, Index column) const {
    return data_.get() + offset(panel, column);
  }
  double& operator()(Index row, Index column) {
    return strip(row / kPanelRows, column)[row % kPanelRows];
  }
  const double& operator()(Index row, Index column) const {
    return strip(row / kPanelRows, column)[row % kPanelRows];
  }

  void set_zero();
  void assign(const Panels& other);

 private:
  struct Release {
    void operator()(double* data) const;
  };

  Index offset(Index panel, Index column) const {
    const Index triangle = panel * (panel + 1) / 2 * kPanelRows;
    const Index columns_before = shape_ == Shape::kLower   ? triangle
                                 : shape_ == Shape::kUpper ? panel * columns_ - triangle
                                                           : panel * columns_;
    return (columns_before + column) * kPanelRows;
  }
  Index size() const { return offset(count_, first_column(count_)); }

  Shape shape_ = Shape::kFull;
  Index count_ = 0, columns_ = 0, capacity_ = 0;
  std::unique_ptr<double[], Release> data_;
};

}  // namespace osscal
