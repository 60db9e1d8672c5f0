// Loads and stores of a vector's first few lanes, for channels that do not fill one.
#pragma once

#ifdef __AVX2__
#include <immintrin.h>
#endif

#include "lagssm/cpu/simd/vector.h"

namespace lagssm::cpu::LAGSSM_ISA {

/// The other lanes read as zeros, and their memory is never touched.
template <typename T>
class FirstLanes {
 public:
#ifdef __AVX512F__
  explicit FirstLanes(int64_t count) : mask_((1U << count) - 1) {}

  LAGSSM_INLINE Vec<T> load(const T* from) const {
    if constexpr (kIsFloat) {
      return _mm512_maskz_loadu_ps(mask_, from);
    } else {
      return _mm512_maskz_loadu_pd(mask_, from);
    }
  }

  LAGSSM_INLINE void store(T* to, Vec<T> values) const {
    if constexpr (kIsFloat) {
      _mm512_mask_storeu_ps(to, mask_, values);
    } else {
      _mm512_mask_storeu_pd(to, mask_, values);
    }
  }

 private:
  static constexpr bool kIsFloat = sizeof(T) == sizeof(float);
  std::conditional_t<kIsFloat, __mmask16, __mmask8> mask_;
#else
  explicit FirstLanes(int64_t count) : count_(count) {}

  LAGSSM_INLINE Vec<T> load(const T* from) const {
    if (count_ == kLanes<T>) return LAGSSM_ISA::load(from);
#ifdef __AVX2__
    return __builtin_bit_cast(Vec<T>,
                              _mm256_maskload_ps(reinterpret_cast<const float*>(from), mask()));
#else
    Vec<T> values{};
    LAGSSM_UNROLL for (int lane = 0; lane + 1 < kLanes<T>; ++lane) {
      if (lane < count_) values[lane] = from[lane];
    }
    return values;
#endif
  }

  LAGSSM_INLINE void store(T* to, Vec<T> values) const {
    if (count_ == kLanes<T>) return LAGSSM_ISA::store(to, values);
#ifdef __AVX2__
    _mm256_maskstore_ps(reinterpret_cast<float*>(to), mask(), __builtin_bit_cast(__m256, values));
#else
    LAGSSM_UNROLL for (int lane = 0; lane + 1 < kLanes<T>; ++lane) {
      if (lane < count_) to[lane] = values[lane];
    }
#endif
  }

 private:
#ifdef __AVX2__
  LAGSSM_INLINE __m256i mask() const {
    const auto floats = static_cast<int>(count_ * (sizeof(T) / sizeof(float)));
    return _mm256_cmpgt_epi32(_mm256_set1_epi32(floats), _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7));
  }
#endif
  int64_t count_;
#endif
};

}  // namespace lagssm::cpu::LAGSSM_ISA
