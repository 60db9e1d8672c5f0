// Carries a state from chunk to chunk, and its gradient the other way, in float64.
//
// A kind of call gives elapsed_in(call, item, channel), the time that a chunk spans, and
// fade(call, channel, value, elapsed, is_gradient), which takes a value through so much time.
#pragma once

#include "lagssm/cuda/kernels/few/walk.cuh"

namespace lagssm::cuda {

inline constexpr int kCarryThreads = 128;

/// One thread's run of a sequence's chunks. Runs and their chunks are counted in the order of
/// carrying, which for the gradient is against that of the pass.
template <typename T, int Width, typename Call>
class FewRun {
 public:
  using Precise = State<double, Width>;

  /// What some chunks do to the value that enters them.
  struct Effect {
    Precise push;
    double elapsed;
    bool has_reset;
  };

  __device__ FewRun(const Call& call, bool is_gradient, int64_t sequence)
      : call_(call),
        is_gradient_(is_gradient),
        values_{is_gradient ? call.gradient.values : call.state.values, Width},
        row_(sequence / call.chunking.problem.channels),
        channel_(sequence % call.chunking.problem.channels) {}

  __device__ Effect effect_of(int run) const {
    Effect whole{};
    for (int64_t i = begin_of(run); i < begin_of(run + 1); ++i) {
      const Effect own = effect_of_chunk(i);
      whole = {past(whole.push, own), whole.elapsed + own.elapsed,
               whole.has_reset || own.has_reset};
    }
    return whole;
  }

  __device__ Precise past(Precise value, const Effect& effect) const {
    if (effect.has_reset) return effect.push;
    fade(call_, channel_, value, effect.elapsed, is_gradient_);
    value.add(1, effect.push);
    return value;
  }

  /// Past a whole run. It replaces each chunk's push by the value that enters it.
  __device__ Precise through(Precise value, int run) const {
    for (int64_t i = begin_of(run); i < begin_of(run + 1); ++i) {
      const Effect own = effect_of_chunk(i);
      value.store(values_, item_of(i) * call_.chunking.problem.channels + channel_);
      value = past(value, own);
    }
    return value;
  }

 private:
  __device__ int64_t chunks() const { return call_.chunking.chunks; }
  __device__ int64_t begin_of(int run) const {
    return least(run * ceil_div(chunks(), call_.runs), chunks());
  }
  __device__ int64_t item_of(int64_t i) const {
    return row_ * chunks() + (is_gradient_ ? chunks() - 1 - i : i);
  }

  __device__ Effect effect_of_chunk(int64_t i) const {
    return {Precise::load(values_, item_of(i) * call_.chunking.problem.channels + channel_),
            elapsed_in(call_, item_of(i), channel_),
            call_.resets != nullptr && call_.has_reset[item_of(i)]};
  }

  const Call& call_;
  bool is_gradient_;
  Vectors<T> values_;
  int64_t row_;
  int64_t channel_;
};

template <typename T, int Width, typename Call>
Geometry carry_geometry(const Call& call) {
  const Problem& problem = call.chunking.problem;
  return {2 * ceil_div(problem.batch * problem.channels * call.runs, kCarryThreads), kCarryThreads,
          sizeof(typename FewRun<T, Width, Call>::Effect) * kCarryThreads};
}

/// Even blocks carry states, and odd ones gradients. Each thread first sums up its own run, so that
/// the later ones can skip over it.
template <typename T, int Width, typename Call>
__device__ void carry_runs(const Call& call) {
  using Run = FewRun<T, Width, Call>;
  const bool is_gradient = block_index() % 2 != 0;
  const Carried<T> carried = is_gradient ? call.gradient : call.state;
  if (carried.values == nullptr) return;
  const int sequences = kCarryThreads / call.runs;
  const int run = thread_index() / sequences;
  const int slot = thread_index() % sequences;
  const int64_t sequence = block_index() / 2 * sequences + slot;
  const bool is_used = sequence < call.chunking.problem.batch * call.chunking.problem.channels;
  const bool is_last = run + 1 == call.runs;
  const Run own(call, is_gradient, sequence);
  auto* const effects = shared_memory<typename Run::Effect>();
  if (is_used && !is_last) effects[thread_index()] = own.effect_of(run);
  __syncthreads();  // the runs
  if (!is_used) return;
  auto value = Run::Precise::load(carried.first, sequence);
  for (int earlier = 0; earlier < run; ++earlier)
    value = own.past(value, effects[earlier * sequences + slot]);
  value = own.through(value, run);
  if (is_last) value.store(carried.last, sequence);
}

}  // namespace lagssm::cuda
