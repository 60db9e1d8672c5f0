// The loops that adaptive_primitives.h describes. As in recurrence.h, the state is a base plus an
// offset, or small steps would stall it.
#pragma once

#include "lagssm/bernstein.h"
#include "lagssm/cpu/simd/activations.h"
#include "lagssm/cpu/simd/recurrence.h"

namespace lagssm::cpu::LAGSSM_ISA {

/// The loops count steps in half-lives.
template <typename T>
inline constexpr T kHalfLife = 0.693147180559945309;

template <typename T, int N>
struct SplitState {
  LAGSSM_INLINE explicit SplitState(const T* from) {
    LAGSSM_UNROLL for (int n = 0; n < N; ++n) {
      base[n] = load(from + n * kLanes<T>);
      offset[n] = load(from + (N + n) * kLanes<T>);
    }
  }

  LAGSSM_INLINE void save(T* to) const {
    LAGSSM_UNROLL for (int n = 0; n < N; ++n) {
      store(to + n * kLanes<T>, base[n]);
      store(to + (N + n) * kLanes<T>, offset[n]);
    }
  }

  LAGSSM_INLINE void clear(uint32_t lanes) {
    const auto kept = lanes_without<T>(lanes);
    LAGSSM_UNROLL for (int n = 0; n < N; ++n) {
      base[n] = kept ? base[n] : Vec<T>{};
      offset[n] = kept ? offset[n] : Vec<T>{};
    }
  }

  LAGSSM_INLINE void rebase() {
    LAGSSM_UNROLL for (int n = 0; n < N; ++n) {
      const Vec<T> rounded = base[n] + offset[n];
      offset[n] += base[n] - rounded;
      base[n] = rounded;
    }
  }

  Vec<T> base[N];
  Vec<T> offset[N];
};

/// A stretch's steps are prepared in a loop of their own, which leaves the recurrence its
/// registers.
template <typename T, int N, bool KeepsHistory>
void run_adaptive_as(const AdaptiveRun<T>& job) {
  constexpr int64_t kStep = kLanes<T>;
  const T* const C = job.coefficients;
  // The runtime only streams: whole vectors, with no resets, and no use for what is summed.
  const FirstLanes<T> used(kHasAll ? job.sequences : kLanes<T>);
  const uint32_t* const resets = kHasAll ? job.resets : nullptr;
  Rows<const T> inputs = job.inputs;
  Rows<const T> steps = job.steps;
  Rows<T> outputs = job.outputs;
  T* history = job.history;
  SplitState<T, N> state(job.state);
  Vec<T> elapsed{};
  using Bits = std::conditional_t<sizeof(T) == 4, uint32_t, uint64_t>;
  Vec<Bits> highest{};
  for (int64_t t = 0; t < job.samples;) {
    int64_t count = least(kLongestStretch, job.samples - t);
    for (int64_t i = 1; resets != nullptr && i < count; ++i) {
      if (resets[t + i] != 0) count = i;
    }
    if (resets != nullptr && resets[t] != 0) state.clear(resets[t]);
    Vec<T> of_stretch{};
    Vec<T> shares[kLongestStretch];
    const Vec<T> scale = load(C + (N + 1) * kStep) * (1 / kHalfLife<T>);
    LAGSSM_ROLLED for (int64_t i = 0; i < count; ++i) {
      const Vec<T> given = used.load(take_sample(steps));
      const auto bits = reinterpret_cast<Vec<Bits>>(given);
      highest = bits > highest ? bits : highest;
      const Vec<T> step = at_most(scale * given, kLongestStep);
      of_stretch += step;
      shares[i] = forgotten(step);
      if constexpr (KeepsHistory)
        store(history + (i * (N + kAdaptiveExtras) + N + 1) * kStep, step);
    }
    elapsed += of_stretch;
    Vec<T> base_output{};
    LAGSSM_UNROLL for (int n = 0; n < N; ++n) base_output += load(C + n * kStep) * state.base[n];
    LAGSSM_ROLLED for (int64_t i = 0; i < count; ++i) {
      const Vec<T> input = used.load(take_sample(inputs));
      BernsteinStep<N, T, Vec<T>>(shares[i]).advance(state.base, state.offset, input);
      if constexpr (KeepsHistory) {
        LAGSSM_UNROLL for (int n = 0; n < N; ++n)
            store(history + n * kStep, state.base[n] + state.offset[n]);
        store(history + N * kStep, input);
        store(history + (N + 2) * kStep, shares[i]);
        history += (N + kAdaptiveExtras) * kStep;
      } else if (!kHasAll || outputs.data != nullptr) {
        Vec<T> output = base_output + load(C + N * kStep) * input;
        LAGSSM_UNROLL for (int n = 0; n < N; ++n) output += load(C + n * kStep) * state.offset[n];
        used.store(take_sample(outputs), output);
      }
    }
    t += count;
    if (!job.is_mid_stretch) state.rebase();
  }
  state.save(job.state);
  if (!kHasAll) return;
  if (job.elapsed != nullptr) store(job.elapsed, kHalfLife<T> * elapsed);
  const auto is_odd = highest >= reinterpret_cast<Vec<Bits>>(splat<T>(__builtin_inff()));
  if (job.has_odd_step != nullptr && sum_of_lanes<Bits>(reinterpret_cast<Vec<Bits>>(is_odd)) != 0)
    *job.has_odd_step = true;
}

template <typename T>
void run_adaptive(const AdaptiveRun<T>& job) {
  with_constant<kBernsteinStates>(job.size, [&](auto size) {
    constexpr int kSize = decltype(size)::value;
    (job.history != nullptr ? run_adaptive_as<T, kSize, kHasAll>
                            : run_adaptive_as<T, kSize, false>)(job);
  });
}

template <typename T, int N>
void retreat_adaptive_as(const AdaptiveRetreat<T>& retreat) {
  using Step = BernsteinStep<N, T, Vec<T>>;
  constexpr int64_t kStep = kLanes<T>;
  const AdaptiveRun<T>& job = retreat.run;
  const auto from_end = [&]<typename Value>(Rows<Value> rows) LAGSSM_INLINE {
    return rows.data == nullptr
               ? rows
               : Rows<Value>{rows.data + (job.samples - 1) * rows.stride, -rows.stride};
  };
  const T* const C = job.coefficients;
  const T* const history = job.history;
  const uint32_t* const resets = job.resets;
  const FirstLanes<T> used(job.sequences);
  Rows<const T> grad_y = from_end(job.inputs);
  Rows<T> grad_u = from_end(job.outputs);
  Rows<T> grad_steps = from_end(retreat.grad_steps);
  SplitState<T, N> gradient(job.state);
  Vec<T> sums[N + 2] = {};
  LAGSSM_ROLLED for (int64_t t = job.samples - 1; t >= 0; --t) {
    const T* const saved = history + t * (N + kAdaptiveExtras) * kStep;
    const Vec<T> grad = used.load(take_sample(grad_y));
    const Vec<T> input = load(saved + N * kStep);
    Vec<T> whole[N];
    Vec<T> after[N];
    LAGSSM_UNROLL for (int n = 0; n < N; ++n) {
      gradient.offset[n] += load(C + n * kStep) * grad;
      whole[n] = gradient.base[n] + gradient.offset[n];
      after[n] = load(saved + n * kStep);
      sums[n] += grad * after[n];
    }
    const Vec<T> slope = Step::slope(whole, after, input);
    sums[N] += grad * input;
    sums[N + 1] += slope * load(saved + (N + 1) * kStep);
    if (grad_steps.data != nullptr)
      used.store(take_sample(grad_steps), slope * load(C + (N + 1) * kStep));
    const Vec<T> of_input = Step(load(saved + (N + 2) * kStep)).retreat(whole, gradient.offset);
    if (grad_u.data != nullptr)
      used.store(take_sample(grad_u), of_input + load(C + N * kStep) * grad);
    if (resets != nullptr && resets[t] != 0) gradient.clear(resets[t]);
    if (t % kLongestStretch == 0) gradient.rebase();
  }
  gradient.save(job.state);
  sums[N + 1] *= kHalfLife<T>;
  LAGSSM_UNROLL for (int n = 0; n < N + 2; ++n) store(retreat.sums + n * kStep, sums[n]);
}

template <typename T>
void retreat_adaptive(const AdaptiveRetreat<T>& retreat) {
  with_constant<kBernsteinStates>(
      retreat.run.size, [&](auto size) { retreat_adaptive_as<T, decltype(size)::value>(retreat); });
}

}  // namespace lagssm::cpu::LAGSSM_ISA
