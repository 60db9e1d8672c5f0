// The recurrence as written, with the state in registers.
//
// At a small dt, each step changes the state by less than float32 can add to it, and a constant
// input would stall it. So over a short stretch the state is a fixed `base` plus a small `offset`:
//
//   offset = A offset + B input + (A - I) base
//
// The last term is constant, so this costs no more than the plain form. After the stretch, the
// offset moves into the base, and keeps only what rounding leaves over.
#pragma once

#include "lagssm/cpu/simd/part_vector.h"

namespace lagssm::cpu::LAGSSM_ISA {

/// All ones in the lanes whose bit is not set.
template <typename T>
LAGSSM_INLINE inline auto lanes_without(uint32_t bits) {
  using Mask = decltype(Vec<T>{} == Vec<T>{});
  Mask own_bit;
  LAGSSM_UNROLL for (int lane = 0; lane < kLanes<T>; ++lane) own_bit[lane] = 1 << lane;
  return (own_bit & static_cast<int32_t>(bits)) == 0;
}

template <typename T>
LAGSSM_INLINE inline void add_at(T* total, Vec<T> part) {
  store(total, load(total) + part);
}

/// Moves on by a sample, and fetches one further ahead: strides defeat the processor's own guesses.
template <bool Fetches = true, typename T>
LAGSSM_INLINE inline T* take_sample(Rows<T>& signal) {
  constexpr int64_t kAhead = 32 * sizeof(T);
  T* const sample = signal.data;
  if constexpr (Fetches) fetch_vector(reinterpret_cast<uintptr_t>(sample) + kAhead * signal.stride);
  signal.data += signal.stride;
  return sample;
}

/// How much of a Recurrence a loop serves. Each takes what those before it do, and more.
enum class Serves : uint8_t {
  stream,  ///< whole vectors of inputs and outputs that are in the cache, and nothing else
  signals,
  sums,
  ramped_sums
};

template <typename T, int N, bool Triangular, Serves Served>
void run_recurrence_as(const Recurrence<T>& job) {
  constexpr bool kIsStream = Served == Serves::stream;
  constexpr CoefficientLayout kLayout{N};
  constexpr int64_t kStep = kLanes<T>;
  const T* const coefficients = job.coefficients;
  const auto coefficient = [coefficients](int64_t index)
                               LAGSSM_INLINE { return load(coefficients + index * kStep); };
  const FirstLanes<T> used(kIsStream ? kLanes<T> : job.sequences);
  Rows<const T> inputs = job.inputs;
  Rows<const T> weights = job.weights;
  Rows<T> outputs = job.outputs;
  Rows<T> history = kIsStream ? Rows<T>{} : job.history;
  Vec<T> ramp = splat(job.ramp_start);
  const Vec<T> ramp_step = splat(job.ramp_step);
  const Rows<const uint32_t> resets = kIsStream ? Rows<const uint32_t>{} : job.resets;
  const T* const starts = kIsStream ? nullptr : job.stretch_starts;

  // Local copies, which no store can alias, stay in registers as far as there are enough.
  constexpr bool kHoldsA = N * N <= kRegisters;
  Vec<T> A[N][N];
  Vec<T> B[N];
  Vec<T> C[N];
  const Vec<T> D = coefficient(kLayout.D());
  Vec<T> base[N];
  Vec<T> offset[N];
  LAGSSM_UNROLL for (int n = 0; n < N; ++n) {
    LAGSSM_UNROLL for (int m = 0; m < N; ++m) A[n][m] = coefficient(kLayout.A(n, m));
    B[n] = coefficient(kLayout.B(n));
    C[n] = coefficient(kLayout.C(n));
    base[n] = load(job.state + n * kStep);
    offset[n] = load(job.state + (N + n) * kStep);
  }

  for (int64_t t = 0, samples = job.samples; t < samples;) {
    int64_t count = least(kLongestStretch, samples - t);
    for (int64_t i = 1; resets.data != nullptr && i < count; ++i) {
      if (resets.data[(t + i) * resets.stride] != 0) count = i;
    }
    if (const uint32_t cleared = resets.data ? resets.data[t * resets.stride] : 0; cleared != 0) {
      const auto kept = lanes_without<T>(cleared);
      LAGSSM_UNROLL for (int n = 0; n < N; ++n) {
        base[n] = kept ? base[n] : Vec<T>{};
        offset[n] = kept ? offset[n] : Vec<T>{};
      }
    }
    Vec<T> drift[N];
    Vec<T> base_output{};
    Vec<T> sums[N + 2];    // of the weights times each offset, the input, and 1
    Vec<T> ramped[N + 1];  // times each offset, and 1
    LAGSSM_UNROLL for (Vec<T>& sum : sums) sum = Vec<T>{};
    LAGSSM_UNROLL for (Vec<T>& sum : ramped) sum = Vec<T>{};
    LAGSSM_UNROLL for (int n = 0; n < N; ++n) {
      if (starts != nullptr) {
        drift[n] = base[n] = Vec<T>{};
        offset[n] = load(starts + (t / kLongestStretch * N + n) * kStep);
        continue;
      }
      drift[n] = coefficient(kLayout.diagonal_change(n)) * base[n];
      LAGSSM_UNROLL for (int m = 0; m < N; ++m) {
        if (Triangular ? m < n : m != n) drift[n] += coefficient(kLayout.A(n, m)) * base[m];
      }
      base_output += C[n] * base[n];
    }

    LAGSSM_ROLLED for (t += count; count > 0; --count) {
      if (history.data != nullptr) {
        LAGSSM_UNROLL for (int n = 0; n < N; ++n)
            store(history.data + n * kStep, base[n] + offset[n]);
        history.data += history.stride;
      }
      const Vec<T> input = used.load(take_sample<!kIsStream>(inputs));
      Vec<T> weight{};
      if constexpr (Served >= Serves::sums) weight = used.load(take_sample(weights));
      if constexpr (Served == Serves::ramped_sums) {
        const Vec<T> product = ramp * weight;
        LAGSSM_UNROLL for (int n = 0; n < N; ++n) ramped[n] += product * offset[n];
        ramped[N] += product;
        ramp += ramp_step;
      }
      Vec<T> next[N];
      LAGSSM_UNROLL for (int n = 0; n < N; ++n) {
        next[n] = drift[n] + B[n] * input;
        LAGSSM_UNROLL for (int m = 0; m < N; ++m) {
          if (!Triangular || m <= n)
            next[n] += (kHoldsA ? A[n][m] : coefficient(kLayout.A(n, m))) * offset[m];
        }
      }
      LAGSSM_UNROLL for (int n = 0; n < N; ++n) offset[n] = next[n];
      if (kIsStream || outputs.data != nullptr) {
        Vec<T> output = base_output + D * input;
        LAGSSM_UNROLL for (int n = 0; n < N; ++n) output += C[n] * offset[n];
        used.store(take_sample<!kIsStream>(outputs), output);
      }
      if constexpr (Served >= Serves::sums) {
        LAGSSM_UNROLL for (int n = 0; n < N; ++n) sums[n] += weight * offset[n];
        sums[N] += weight * input;
        sums[N + 1] += weight;
      }
    }

    if constexpr (Served == Serves::ramped_sums) {
      LAGSSM_UNROLL for (int n = 0; n < N; ++n)
          add_at(job.ramped_sums + n * kStep, ramped[n] + ramped[N] * base[n]);
    }
    if constexpr (Served >= Serves::sums) {
      LAGSSM_UNROLL for (int n = 0; n <= N; ++n) {
        if (n < N) sums[n] += sums[N + 1] * base[n];
        add_at(job.sums + n * kStep, sums[n]);
      }
    }
    if (job.is_mid_stretch) break;
    LAGSSM_UNROLL for (int n = 0; n < N; ++n) {
      const Vec<T> rounded = base[n] + offset[n];
      offset[n] += base[n] - rounded;
      base[n] = rounded;
    }
  }
  LAGSSM_UNROLL for (int n = 0; n < N; ++n) {
    store(job.state + n * kStep, base[n]);
    store(job.state + (N + n) * kStep, offset[n]);
  }
}

template <typename T, Serves Served = Serves::signals>
void run_recurrence(const Recurrence<T>& job) {
  with_constant<kFewStates>(job.size, [&](auto size) {
    constexpr int kSize = decltype(size)::value;
    (job.triangular ? run_recurrence_as<T, kSize, !kFavoursSize, Served>
                    : run_recurrence_as<T, kSize, false, Served>)(job);
  });
}

template <typename T>
void run_recurrence_with_sums(const Recurrence<T>& job) {
  if (job.weights.data == nullptr) return run_recurrence(job);
  if (job.ramped_sums == nullptr) return run_recurrence<T, Serves::sums>(job);
  run_recurrence<T, Serves::ramped_sums>(job);
}

template <typename T>
void jump_recurrence(const Recurrence<T>& job, const T* table, const double* power, T* states) {
  with_constant<kFewStates>(job.size, [&](auto size) {
    constexpr int kSize = decltype(size)::value;
    constexpr int kTile = kSize <= 5 ? kSize : (kSize + 1) / 2;  // so that its sums fit registers
    constexpr int64_t kStep = kLanes<T>;
    constexpr int64_t kRow = kSize * kStep;
    const FirstLanes<T> used(job.sequences);
    const int64_t half = job.samples / 2;
    Vec<T> early[kSize] = {};
    Vec<T> late[kSize] = {};
    LAGSSM_UNROLL for (int first = 0; first < kSize; first += kTile) {
      for (int64_t t = 0; t < half; ++t) {
        const Vec<T> early_input = used.load(job.inputs.data + t * job.inputs.stride);
        const Vec<T> late_input = used.load(job.inputs.data + (half + t) * job.inputs.stride);
        LAGSSM_UNROLL for (int n = 0; n < kSize; ++n) {
          if (n < first || n >= first + kTile) continue;
          const Vec<T> response = load(table + t * kRow + n * kStep);
          early[n] += response * early_input;
          late[n] += response * late_input;
        }
      }
    }
    const T* const half_power = table + half * kRow;
    LAGSSM_UNROLL for (int m = 0; m < kSize; ++m) {
      LAGSSM_UNROLL for (int n = 0; n < kSize; ++n) {
        late[n] += load(half_power + m * kRow + n * kStep) * early[m];
      }
    }
    LAGSSM_UNROLL for (int m = 0; m < kSize; ++m) {
      const Vec<T> entry = load(job.state + m * kStep);
      store(states + m * kStep, entry);
      LAGSSM_UNROLL for (int n = 0; n < kSize; ++n) {
        early[n] += load(half_power + m * kRow + n * kStep) * entry;
      }
    }
    T* const next = states + 2 * kRow;
    LAGSSM_UNROLL for (int n = 0; n < kSize; ++n) {
      store(states + kRow + n * kStep, early[n]);
      store(next + n * kStep, late[n]);
    }
    // The state goes through every jump that the memory spans, so it takes float64.
    for (int64_t lane = 0; lane < kStep; lane += kLanes<double>) {
      Vec<double> sums[kSize];
      LAGSSM_UNROLL for (int n = 0; n < kSize; ++n) sums[n] = load_widened(next + n * kStep + lane);
      for (int m = 0; m < kSize; ++m) {
        const Vec<double> entry = load_widened(job.state + m * kStep + lane);
        LAGSSM_UNROLL for (int n = 0; n < kSize; ++n) {
          sums[n] += load(power + m * kRow + n * kStep + lane) * entry;
        }
      }
      LAGSSM_UNROLL for (int n = 0; n < kSize; ++n)
          store_narrowed(next + n * kStep + lane, sums[n]);
    }
  });
}

template <typename T>
void apply_in_float64(int64_t size, const double* A, const double* vector, double* out) {
  with_constant<kFewStates>(size, [&](auto constant) {
    constexpr int kSize = decltype(constant)::value;
    constexpr int64_t kStep = kLanes<T>;
    for (int64_t lane = 0; lane < kStep; lane += kLanes<double>) {
      Vec<double> sums[kSize] = {};
      for (int m = 0; m < kSize; ++m) {
        const Vec<double> entry = load(vector + m * kStep + lane);
        LAGSSM_UNROLL for (int n = 0; n < kSize; ++n) {
          sums[n] += load(A + (m * kSize + n) * kStep + lane) * entry;
        }
      }
      LAGSSM_UNROLL for (int n = 0; n < kSize; ++n) store(out + n * kStep + lane, sums[n]);
    }
  });
}

template <typename T, int Height, int Width>
void add_outer_tile(const OuterProducts<T>& job, int64_t row, int64_t column) {
  constexpr int64_t kStep = kLanes<T>;
  const int64_t stride = job.size * kStep;
  const T* const left = job.left + (job.size - 1 - row) * kStep;
  const T* const right = job.right + column * kStep;
  Vec<T> sums[Height][Width];
  LAGSSM_UNROLL for (int i = 0; i < Height * Width; ++i) sums[i / Width][i % Width] = Vec<T>{};
  for (int64_t at = 0, end = job.samples * stride; at < end; at += stride) {
    LAGSSM_UNROLL for (int n = 0; n < Height; ++n) {
      LAGSSM_UNROLL for (int m = 0; m < Width; ++m) {
        sums[n][m] =
            add_product<T>(sums[n][m], load(left + at - n * kStep), load(right + at + m * kStep));
      }
    }
  }
  LAGSSM_UNROLL for (int i = 0; i < Height * Width; ++i) {
    add_at(job.sums + (row + i / Width) * stride + (column + i % Width) * kStep,
           sums[i / Width][i % Width]);
  }
}

template <typename T>
void add_outer_products(const OuterProducts<T>& job) {
  constexpr int kSide = kRegisters > 16 ? 4 : 3;
  for (int64_t row = 0; row < job.size; row += kSide) {
    for (int64_t column = 0; column < job.size; column += kSide) {
      with_constant<kSide>(job.size - row, [&](auto height) {
        with_constant<kSide>(job.size - column, [&](auto width) {
          add_outer_tile<T, decltype(height)::value, decltype(width)::value>(job, row, column);
        });
      });
    }
  }
}

}  // namespace lagssm::cpu::LAGSSM_ISA
