#include "osscal/panels.hpp"

#include <algorithm>
#include <cstdint>
#include <new>

#if defined(__linux__)
#include <sys/mman.h>
#endif

namespace osscal {
namespace {

constexpr std::align_val_t kCacheLine{64};

// A factor spans a thousand small pages, more than the TLB holds beside the other operands.
void advise_huge_pages([[maybe_unused]] void* data, [[maybe_unused]] std::size_t bytes) {
#if defined(MADV_HUGEPAGE)
  constexpr std::uintptr_t kPage = 4096;
  if (bytes < (std::size_t{2} << 20)) return;
  const auto first = (reinterpret_cast<std::uintptr_t>(data) + kPage - 1) / kPage * kPage;
  madvise(reinterpret_cast<void*>(first), bytes - kPage, MADV_HUGEPAGE);
#endif
}

}  // namespace

void Panels::Release::operator()(double* data) const { ::operator delete[](data, kCacheLine); }

void Panels::reshape(Shape shape, Index rows, Index columns) {
  shape_ = shape;
  count_ = panel_count(rows);
  columns_ = padded(columns);
  if (size() <= capacity_) return;
  data_.reset();
  capacity_ = 0;
  const std::size_t bytes = static_cast<std::size_t>(size()) * sizeof(double);
  data_.reset(static_cast<double*>(::operator new[](bytes, kCacheLine)));
  advise_huge_pages(data_.get(), bytes);
  capacity_ = size();
}

void Panels::set_zero() { std::fill_n(data_.get(), size(), 0.0); }

void Panels::assign(const Panels& other) {
  reshape(other.shape_, other.count_ * kPanelRows, other.columns_);
  std::copy_n(other.data_.get(), size(), data_.get());
}

}  // namespace osscal
