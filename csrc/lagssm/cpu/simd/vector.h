// The compiler's own vector types. at::vec's wrapper class made GCC keep a tile's sums in memory
// between loops, which was slower, and took far longer to compile (docs/kernels.md).
#pragma once

#include <utility>

#include "lagssm/cpu/simd/primitives.h"

#define LAGSSM_INLINE __attribute__((always_inline))
// Arrays of vectors stay in registers only if their loops unroll, and no lambda captures them.
#define LAGSSM_UNROLL _Pragma("GCC unroll 32")
#define LAGSSM_ROLLED _Pragma("GCC unroll 1")

namespace lagssm::cpu::LAGSSM_ISA {

#ifdef __AVX512F__
inline constexpr const char* kName = "avx512";
inline constexpr int kVectorBytes = 64;
inline constexpr int kRegisters = 32;
#elif defined(__AVX2__)
inline constexpr const char* kName = "avx2";
inline constexpr int kVectorBytes = 32;
inline constexpr int kRegisters = 16;
#elif defined(__aarch64__)
inline constexpr const char* kName = "neon";
inline constexpr int kVectorBytes = 16;
inline constexpr int kRegisters = 32;
#else
inline constexpr const char* kName = "baseline";
inline constexpr int kVectorBytes = 16;
inline constexpr int kRegisters = 16;
#endif

// A build of the runtime alone leaves out the loops that it never calls, which are most of the
// code.
#ifdef LAGSSM_RUNTIME_ONLY
inline constexpr bool kHasAll = false;
#else
inline constexpr bool kHasAll = true;
#endif

// It also favours size over speed for the few x86 processors that lack AVX2.
#if defined(__x86_64__) && !defined(__AVX2__)
inline constexpr bool kFavoursSize = !kHasAll;
#else
inline constexpr bool kFavoursSize = false;
#endif

template <typename T>
struct VectorOf {
  using Aligned [[gnu::vector_size(kVectorBytes)]] = T;
  using Unaligned [[gnu::vector_size(kVectorBytes), gnu::aligned(sizeof(T))]] = T;
};

/// Has arithmetic operators; a * b + c compiles to one instruction.
template <typename T>
using Vec = typename VectorOf<T>::Aligned;

template <typename T>
inline constexpr int64_t kLanes = kVectorBytes / sizeof(T);

template <typename T>
LAGSSM_INLINE inline Vec<T> load(const T* from) {
  return *reinterpret_cast<const typename VectorOf<T>::Unaligned*>(from);
}

template <typename T>
LAGSSM_INLINE inline void store(T* to, Vec<T> value) {
  *reinterpret_cast<typename VectorOf<T>::Unaligned*>(to) = value;
}

template <typename T>
LAGSSM_INLINE inline Vec<T> splat(T value) {
  return value - Vec<T>{};  // not +, which would turn -0 into 0 and so cost an addition
}

/// sum + a * b. On x86 the compiler would pick forms that overwrite a factor, and then copy.
template <typename T>
LAGSSM_INLINE inline Vec<T> add_product(Vec<T> sum, Vec<T> a, Vec<T> b) {
#ifdef __FMA__
  if constexpr (sizeof(T) == sizeof(float)) {
    asm("vfmadd231ps %2, %1, %0" : "+v"(sum) : "v"(a), "v"(b));
  } else {
    asm("vfmadd231pd %2, %1, %0" : "+v"(sum) : "v"(a), "v"(b));
  }
  return sum;
#else
  return sum + a * b;
#endif
}

/// sum - a * b, likewise.
template <typename T>
LAGSSM_INLINE inline Vec<T> subtract_product(Vec<T> sum, Vec<T> a, Vec<T> b) {
#ifdef __FMA__
  if constexpr (sizeof(T) == sizeof(float)) {
    asm("vfnmadd231ps %2, %1, %0" : "+v"(sum) : "v"(a), "v"(b));
  } else {
    asm("vfnmadd231pd %2, %1, %0" : "+v"(sum) : "v"(a), "v"(b));
  }
  return sum;
#else
  return sum - a * b;
#endif
}

/// The address is a number because it may run past the array, as a pointer may not.
LAGSSM_INLINE inline void fetch(uintptr_t address) {
  __builtin_prefetch(reinterpret_cast<const void*>(address), 0, 2);  // NOLINT(*-int-to-ptr)
}

/// A vector lies in two cache lines if the channels of a sample do not fill whole ones.
LAGSSM_INLINE inline void fetch_vector(uintptr_t address) {
  fetch(address);
  fetch(address + kVectorBytes - 1);
}

/// Hides where a pointer came from, or an unrolled loop would keep more addresses than registers.
template <typename T>
LAGSSM_INLINE inline T* opaque(T* pointer) {
  asm("" : "+r"(pointer));
  return pointer;
}

template <int Lines>
LAGSSM_INLINE inline void fetch(Lookahead& ahead) {
  LAGSSM_UNROLL for (int line = 0; line < Lines; ++line)
      fetch_vector(ahead.address + line * ahead.stride);
  ahead.address += Lines * ahead.stride;
  asm("" : "+r"(ahead.address));
}

/// Lane i of the result is lane index(i) of `a` followed by `b`.
template <typename T, auto index>
LAGSSM_INLINE inline Vec<T> shuffle(Vec<T> a, Vec<T> b) {
  return [&]<int... Lane>(std::integer_sequence<int, Lane...>) LAGSSM_INLINE {
    return __builtin_shufflevector(a, b, index(Lane, kLanes<T>)...);
  }(std::make_integer_sequence<int, kLanes<T>>{});
}

constexpr int reversed(int lane, int lanes) { return lanes - 1 - lane; }

// With a and b cut into blocks of Block lanes: their even blocks in turn, or their odd ones.
template <int Block>
constexpr int even_blocks(int lane, int lanes) {
  return (lane & Block) == 0 ? lane : lanes + lane - Block;
}

template <int Block>
constexpr int odd_blocks(int lane, int lanes) {
  return even_blocks<Block>(lane, lanes) + Block;
}

template <int Block>
constexpr int other_block(int lane, int /*lanes*/) {
  return lane ^ Block;
}

template <typename T, int Block = 1>
LAGSSM_INLINE inline T sum_of_lanes(Vec<T> values) {
  if constexpr (Block == kLanes<T>) {
    return values[0];
  } else {
    return sum_of_lanes<T, 2 * Block>(values + shuffle<T, other_block<Block>>(values, values));
  }
}

/// As many values of T as a vector of doubles has lanes.
template <typename T>
struct NarrowOf {
  using Type [[gnu::vector_size(kLanes<double> * sizeof(T)), gnu::aligned(sizeof(T))]] = T;
};

template <typename T>
LAGSSM_INLINE inline Vec<double> load_widened(const T* from) {
  const auto narrow = *reinterpret_cast<const typename NarrowOf<T>::Type*>(from);
#ifdef __AVX512F__
  if constexpr (sizeof(T) == sizeof(float)) {  // GCC 12 would convert each half, and join them
    Vec<double> wide;
    asm("vcvtps2pd %1, %0" : "=v"(wide) : "vm"(narrow));
    return wide;
  }
#endif
  return __builtin_convertvector(narrow, Vec<double>);
}

template <typename T>
LAGSSM_INLINE inline void store_narrowed(T* to, Vec<double> values) {
  using Narrow = typename NarrowOf<T>::Type;
  *reinterpret_cast<Narrow*>(to) = __builtin_convertvector(values, Narrow);
}

template <int Value>
using Constant = std::integral_constant<int, Value>;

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

}  // namespace lagssm::cpu::LAGSSM_ISA
