// The vector registers of the instruction set being compiled, through Eigen's packet layer.
#pragma once

#include "osscal/types.hpp"

#if defined(__GNUC__)
#define OSSCAL_UNROLL _Pragma("GCC unroll 16")
#define OSSCAL_FLATTEN __attribute__((flatten))
#else
#define OSSCAL_UNROLL
#define OSSCAL_FLATTEN
#endif

namespace osscal {

using Packet = Eigen::internal::packet_traits<double>::type;
using Eigen::internal::padd;
using Eigen::internal::pmadd;
using Eigen::internal::pmul;
using Eigen::internal::predux;
using Eigen::internal::psub;

inline constexpr Index kLanes = Eigen::internal::packet_traits<double>::size;
// A tile of kPanelRows × kTileColumns accumulators, with its operands, fills the register file.
inline constexpr Index kPackets = 3;
inline constexpr Index kPanelRows = kPackets * kLanes;
inline constexpr Index kTileColumns = kLanes >= 4 ? kLanes : 3;

EIGEN_ALWAYS_INLINE Packet broadcast(double value) { return Eigen::internal::pset1<Packet>(value); }
EIGEN_ALWAYS_INLINE Packet load(const double* from) {
  return Eigen::internal::ploadu<Packet>(from);
}
EIGEN_ALWAYS_INLINE void store(double* to, Packet value) { Eigen::internal::pstoreu(to, value); }

// One column of a panel, held in registers.
struct Strip {
  Packet part[kPackets];

  template <class Operation>
  EIGEN_ALWAYS_INLINE static Strip each(Operation operation) {
    return {{operation(0), operation(1), operation(2)}};
  }
  EIGEN_ALWAYS_INLINE static Strip of(double value) {
    const Packet packet = broadcast(value);
    return {{packet, packet, packet}};
  }
  EIGEN_ALWAYS_INLINE static Strip at(const double* from) {
    return {{load(from), load(from + kLanes), load(from + 2 * kLanes)}};
  }
  EIGEN_ALWAYS_INLINE void put(double* to) const {
    store(to, part[0]);
    store(to + kLanes, part[1]);
    store(to + 2 * kLanes, part[2]);
  }
  EIGEN_ALWAYS_INLINE double sum() const { return predux(padd(padd(part[0], part[1]), part[2])); }
};

EIGEN_ALWAYS_INLINE Strip operator+(const Strip& a, const Strip& b) {
  return Strip::each([&](int i) { return padd(a.part[i], b.part[i]); });
}
EIGEN_ALWAYS_INLINE Strip operator-(const Strip& a, const Strip& b) {
  return Strip::each([&](int i) { return psub(a.part[i], b.part[i]); });
}
EIGEN_ALWAYS_INLINE Strip operator*(const Strip& a, const Strip& b) {
  return Strip::each([&](int i) { return pmul(a.part[i], b.part[i]); });
}
EIGEN_ALWAYS_INLINE Strip operator/(const Strip& a, const Strip& b) {
  return Strip::each([&](int i) { return Eigen::internal::pdiv(a.part[i], b.part[i]); });
}
// a·b + c
EIGEN_ALWAYS_INLINE Strip fused(const Strip& a, const Strip& b, const Strip& c) {
  return Strip::each([&](int i) { return pmadd(a.part[i], b.part[i], c.part[i]); });
}
EIGEN_ALWAYS_INLINE Strip square_root(const Strip& a) {
  return Strip::each([&](int i) { return Eigen::internal::psqrt(a.part[i]); });
}

// exp(−s) for s ≥ 0, to rounding error. With n = round(−s / log 2) it is 2ⁿ·exp(r), |r| ≤ 0.35,
// and exp(r) is a Chebyshev fit of degree 11. A step waits four cycles for the last, so the even
// and odd terms of all packets advance together. Eigen's exp divides, and is far slower.
EIGEN_ALWAYS_INLINE Strip exp_negative(const Strip& s) {
  const Strip x =
      Strip::each([&](int i) { return Eigen::internal::pmin(s.part[i], broadcast(700.0)); });
#if defined(EIGEN_VECTORIZE_AVX2) && defined(EIGEN_VECTORIZE_FMA)
  constexpr double kSeries[] = {1.0,
                                -1.0,
                                0.5000000000000001,
                                -0.16666666666666669,
                                0.041666666666624164,
                                -0.008333333333330065,
                                0.0013888888917196719,
                                -0.00019841269863040545,
                                2.4801521322368692e-05,
                                -2.7557268480310024e-06,
                                2.7620075879983367e-07,
                                -2.5100375832561234e-08};
  const Strip rounder = Strip::of(0x1.8p52);  // adding it leaves n in the low bits
  const Strip shifted = fused(x, Strip::of(-1.4426950408889634), rounder);
  const Strip n = shifted - rounder;
  // −r, with log 2 in two parts
  const Strip t =
      fused(n, Strip::of(2.3190468138462996e-17), fused(n, Strip::of(0.6931471805599453), x));
  const Strip square = t * t;
  Strip even = Strip::of(kSeries[10]), odd = Strip::of(kSeries[11]);
  OSSCAL_UNROLL
  for (int order = 8; order >= 0; order -= 2) {
    even = fused(even, square, Strip::of(kSeries[order]));
    odd = fused(odd, square, Strip::of(kSeries[order + 1]));
  }
  const Strip series = fused(odd, t, even);
  return Strip::each([&](int i) {
#if defined(EIGEN_VECTORIZE_AVX512)
    return _mm512_scalef_pd(series.part[i], n.part[i]);
#else
    const __m256i exponent = _mm256_slli_epi64(_mm256_castpd_si256(shifted.part[i]), 52);
    return _mm256_castsi256_pd(_mm256_add_epi64(_mm256_castpd_si256(series.part[i]), exponent));
#endif
  });
#else
  return Strip::each([&](int i) { return Eigen::internal::pexp(psub(broadcast(0.0), x.part[i])); });
#endif
}

}  // namespace osscal
