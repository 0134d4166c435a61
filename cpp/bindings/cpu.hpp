// The instruction sets that this processor and its operating system can run.
#pragma once

#include <string>
#include <vector>

#if defined(_MSC_VER) && defined(_M_X64)
#include <intrin.h>
#endif

namespace osscal {

// From the slowest to the fastest.
inline std::vector<std::string> supported_instruction_sets() {
  bool avx2 = false, avx512 = false;
#if defined(_MSC_VER) && defined(_M_X64)
  int basic[4], extended[4];
  __cpuid(basic, 1);
  __cpuidex(extended, 7, 0);
  const auto saved_registers = (basic[2] >> 27 & 1) ? _xgetbv(0) : 0;
  avx2 = (saved_registers & 0x6) == 0x6 && (extended[1] >> 5 & 1) && (basic[2] >> 12 & 1);
  avx512 = (saved_registers & 0xe6) == 0xe6 && (extended[1] & 0xd0030000) == 0xd0030000;
#elif defined(__x86_64__)
  avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  avx512 = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
           __builtin_cpu_supports("avx512vl");
#endif
  std::vector<std::string> names{"baseline"};
  if (avx2) names.emplace_back("avx2");
  if (avx2 && avx512) names.emplace_back("avx512");
  return names;
}

}  // namespace osscal
