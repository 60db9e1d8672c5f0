// Compiled once per instruction set, with CPU_CAPABILITY naming the copy.
#include "lagssm/cpu/simd/convolve.h"
#include "lagssm/cpu/simd/copy.h"
#include "lagssm/cpu/simd/multiply.h"

namespace lagssm::cpu::CPU_CAPABILITY {
namespace {

template <typename T>
void legendre(int64_t size, int64_t width, const T* z, T scale, const T* ratios, T* out) {
  for (int64_t first = 0; first < width; first += kTileVectors * kLanes<T>) {
    with_constant<kTileVectors>((width - first) / kLanes<T>, [&](auto vectors) {
      constexpr int kCount = decltype(vectors)::value;
      Vec<T> x[kCount];
      Vec<T> value[kCount];
      Vec<T> below[kCount];
      unroll<0, kCount>([&](auto v) LAGSSM_INLINE {
        x[v] = at::vec::fmadd(Vec<T>(2 * scale), Vec<T>::loadu(z + first + v * kLanes<T>), Vec<T>(-1));
        value[v] = below[v] = Vec<T>(1);
      });
      for (int64_t n = 0; n < size; ++n) {
        const Vec<T> ratio(ratios[n]);
        unroll<0, kCount>([&](auto v) LAGSSM_INLINE {
          value[v].store(out + n * width + first + v * kLanes<T>);
          const Vec<T> product = x[v] * value[v];
          const Vec<T> next = at::vec::fmadd(ratio, product - below[v], product);
          below[v] = value[v];
          value[v] = next;
        });
      }
    });
  }
}

template <typename T>
int64_t spin(int64_t rounds, T* sink) {
  constexpr int kChains = kRegisters * 3 / 4;
  const Vec<T> factor(*sink);
  Vec<T> sums[kChains];
  unroll<0, kChains>([&](auto i) LAGSSM_INLINE { sums[i] = Vec<T>(T(i)); });
  for (int64_t round = 0; round < rounds; ++round) {
    unroll<0, kChains>([&](auto i) LAGSSM_INLINE { sums[i] = at::vec::fmadd(factor, factor, sums[i]); });
  }
  unroll<1, kChains>([&](auto i) LAGSSM_INLINE { sums[0] += sums[i]; });
  sums[0].store(sink, 1);
  return rounds * kChains * kLanes<T>;
}

template <typename T>
constexpr Primitives<T> kPrimitives{multiply<T>, multiply_transposed<T>, convolve<T>, gather<T>,
                                    scatter<T>,  legendre<T>,            spin<T>};

#ifdef CPU_CAPABILITY_AVX512
constexpr const char* kName = "avx512";
#elif defined(CPU_CAPABILITY_AVX2)
constexpr const char* kName = "avx2";
#elif defined(__aarch64__)
constexpr const char* kName = "neon";
#else
constexpr const char* kName = "baseline";
#endif

}  // namespace

extern const InstructionSet kInstructionSet{kName, kPrimitives<float>, kPrimitives<double>};

}  // namespace lagssm::cpu::CPU_CAPABILITY
