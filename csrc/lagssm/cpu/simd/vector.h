#pragma once

#include <ATen/cpu/vec/vec.h>

#include <utility>

#include "lagssm/cpu/primitives.h"

#define LAGSSM_INLINE __attribute__((always_inline))

namespace lagssm::cpu::CPU_CAPABILITY {

template <typename T>
using Vec = at::vec::Vectorized<T>;

template <typename T>
inline constexpr int64_t kLanes = Vec<T>::size();

#if defined(CPU_CAPABILITY_AVX512) || defined(__aarch64__)
inline constexpr int kRegisters = 32;
#elif defined(CPU_CAPABILITY_AVX2)
inline constexpr int kRegisters = 16;
#else
inline constexpr int kRegisters = 8;  // each Vec takes two
#endif

template <int Value>
using Constant = std::integral_constant<int, Value>;

/// Calls body(Constant<i>) for i in [Begin, End), so that arrays indexed by i stay in registers.
template <int Begin, int End, typename Body>
LAGSSM_INLINE inline void unroll(const Body& body) {
  if constexpr (Begin < End) {
    body(Constant<Begin>{});
    unroll<Begin + 1, End>(body);
  }
}

/// Calls body(Constant<count>) for a count from 1 to Most.
template <int Most, typename Body>
LAGSSM_INLINE inline void with_constant(int64_t count, const Body& body) {
  if constexpr (Most > 1) {
    if (count < Most) {
      with_constant<Most - 1>(count, body);
      return;
    }
  }
  body(Constant<Most>{});
}

constexpr int64_t least(int64_t a, int64_t b) { return a < b ? a : b; }

}  // namespace lagssm::cpu::CPU_CAPABILITY
