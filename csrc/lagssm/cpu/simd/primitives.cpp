// Compiled once per instruction set, with LAGSSM_ISA naming the copy.
#include "lagssm/cpu/simd/adaptive.h"
#include "lagssm/cpu/simd/convolve.h"
#include "lagssm/cpu/simd/copy.h"
#include "lagssm/cpu/simd/fourier.h"
#include "lagssm/cpu/simd/gate.h"
#include "lagssm/cpu/simd/lane_convolutions.h"
#include "lagssm/cpu/simd/multiply.h"
#include "lagssm/cpu/simd/multiply_transposed.h"
#include "lagssm/cpu/simd/pool.h"
#include "lagssm/cpu/simd/recurrence.h"
#include "lagssm/cpu/simd/stream.h"
#include "lagssm/cpu/simd/triangle.h"

namespace lagssm::cpu::LAGSSM_ISA {
namespace {

template <typename T, int Count>
void legendre_columns(int64_t size, int64_t width, const T* z, T scale, const T* ratios, T* out) {
  Vec<T> x[Count];
  Vec<T> value[Count];
  Vec<T> below[Count];
  LAGSSM_UNROLL for (int v = 0; v < Count; ++v) {
    x[v] = 2 * scale * load(z + v * kLanes<T>) - 1;
    value[v] = below[v] = splat<T>(1);
  }
  _Pragma("GCC unroll 2") for (int64_t n = 0; n < size; ++n) {  // or it copies each value
    const T ratio = ratios[n];
    LAGSSM_UNROLL for (int v = 0; v < Count; ++v) {
      store(out + n * width + v * kLanes<T>, value[v]);
      const Vec<T> product = x[v] * value[v];
      const Vec<T> next = ratio * (product - below[v]) + product;
      below[v] = value[v];
      value[v] = next;
    }
  }
}

template <typename T>
void legendre(int64_t size, int64_t width, const T* z, T scale, const T* ratios, T* out) {
  constexpr int kMost = kRegisters / 4;
  for (int64_t first = 0; first < width; first += kMost * kLanes<T>) {
    with_constant<kMost>((width - first) / kLanes<T>, [&](auto vectors) {
      legendre_columns<T, decltype(vectors)::value>(size, width, z + first, scale, ratios,
                                                    out + first);
    });
  }
}

template <typename T>
void stencil(int64_t count, const T* x, double a, double b, double c, double* out) {
  int64_t j = 0;
  for (; j + kLanes<double> <= count; j += kLanes<double>)
    store(out + j,
          a * load_widened(x + j) + b * load_widened(x + j + 1) + c * load_widened(x + j + 2));
  for (; j < count; ++j) out[j] = a * x[j] + b * x[j + 1] + c * x[j + 2];
}

template <typename T>
void widen(int64_t size, const T* state, double* out) {
#pragma omp simd
  for (int64_t n = 0; n < size; ++n) out[n] = state[n];
}

template <typename T>
double absorb(int64_t size, double* state, double u, const double* B, const T* C, T* out) {
  Vec<double> sums{};
  int64_t n = 0;
  for (; n + kLanes<double> <= size; n += kLanes<double>) {
    const Vec<double> values = load(state + n) + u * load(B + n);
    store(state + n, values);
    if (C) sums += load_widened(C + n) * values;
    if (out) store_narrowed(out + n, values);
  }
  double sum = sum_of_lanes<double>(sums);
  for (; n < size; ++n) {
    state[n] += u * B[n];
    if (C) sum += C[n] * state[n];
    if (out) out[n] = static_cast<T>(state[n]);
  }
  return sum;
}

bool has_lines(int64_t count, const char* given, const char* copy, const uint8_t* is_zero) {
  static constexpr char kZeros[kCacheLine] = {};
  const auto bits = [](const char* from) {
    Vec<uint64_t> vector;
    __builtin_memcpy(&vector, from, sizeof(vector));
    return vector;
  };
  Vec<uint64_t> changes{};
  _Pragma("GCC unroll 8") for (int64_t line = 0; line < count; ++line) {
    const char* const expected = opaque(is_zero[line] ? kZeros : copy + line * kCacheLine);
    LAGSSM_UNROLL for (int byte = 0; byte < kCacheLine; byte += sizeof(changes)) changes |=
        bits(given + line * kCacheLine + byte) ^ bits(expected + byte);
  }
  uint64_t change = 0;
  LAGSSM_UNROLL for (int lane = 0; lane < kLanes<uint64_t>; ++lane) change |= changes[lane];
  return change == 0;
}

template <typename T>
int64_t spin(int64_t rounds, T* sink) {
  constexpr int kChains = kRegisters * 3 / 4;
  const Vec<T> factor = splat(*sink);
  Vec<T> sums[kChains];
  LAGSSM_UNROLL for (int i = 0; i < kChains; ++i) sums[i] = splat(T(i));
  for (int64_t round = 0; round < rounds; ++round) {
    LAGSSM_UNROLL for (int i = 0; i < kChains; ++i) sums[i] = sums[i] * factor + factor;
  }
  LAGSSM_UNROLL for (int i = 1; i < kChains; ++i) sums[0] += sums[i];
  *sink = sums[0][0];
  return rounds * kChains * kLanes<T>;
}

template <typename T>
constexpr Primitives<T> primitives_of() {
  Primitives<T> own{};
  own.multiply = multiply<T>;
  own.gather = gather<T>;
  own.by_lane.lanes = kLanes<T>;
  if constexpr (kHasAll || std::is_same_v<T, float>) {
    own.adaptive.run = run_adaptive<T>;
    own.stream = {run_recurrence<T, Serves::stream>,
                  respond<T>,
                  spill<T>,
                  accumulate<T>,
                  normalize<T>,
                  gelu<T>,
                  apply_tanh<T>,
                  apply_exp<T>,
                  apply_map<T>,
                  map_to_one<T>,
                  add_gated<T>};
  }
  if constexpr (kHasAll) {
    own.multiply_transposed = multiply_transposed<T>;
    own.adaptive.retreat = retreat_adaptive<T>;
    own.convolve = convolve<T>;
    own.scatter = scatter<T>;
    own.legendre = legendre<T>;
    own.legs_change = legs_change<T>;
    own.stencil = stencil<T>;
    own.widen = widen<T>;
    own.absorb = absorb<T>;
    own.spin = spin<T>;
    own.by_lane = {kLanes<T>,         transform<T>,     restore<T>,    convolve_samples<T>,
                   convolve_short<T>, convolve_bins<T>, copy_lanes<T>, interleave<T>,
                   deinterleave<T>,   convolve_lanes<T>};
    own.pool = {add_pooled_samples<T>, summarize_tallies<T>};
    own.recurrence = {run_recurrence<T>, run_recurrence_with_sums<T>, jump_recurrence<T>,
                      apply_in_float64<T>, add_outer_products<T>};
  }
  return own;
}

}  // namespace

extern constinit const InstructionSet kInstructionSet{
    kName,   primitives_of<float>(), primitives_of<double>(), has_lines,
    gate,    gate_backward,          tanh_backward,           exp_backward,
    add_each};

}  // namespace lagssm::cpu::LAGSSM_ISA
