// Finds the state that enters each chunk, and the gradient that enters it from the other end.
#pragma once

#include "lagssm/cuda/kernels/few/chunk.cuh"

namespace lagssm::cuda {

inline constexpr int kCarryThreads = 128;

/// One block squares one timescale's A again and again.
template <typename T, int Width>
__device__ void take_powers(const FewCall<T, Width>& call, int64_t group) {
  constexpr int kEntries = Width * Width;
  const Problem& problem = call.chunking.problem;
  const int64_t size = problem.size;
  for (int level = 0; level < call.levels; ++level) {
    double* const power = shared_memory<double>() + level % 2 * kEntries;
    const double* const root = shared_memory<double>() + (1 - level % 2) * kEntries;
    for (int entry = thread_index(); entry < kEntries; entry += kWarp) {
      const int i = entry / Width;
      const int j = entry % Width;
      double sum = level == 0 && i < size && j < size ? call.A[(group * size + i) * size + j] : 0;
      for (int k = 0; level > 0 && k < Width; ++k)
        sum = add_product<true>(sum, root[i * Width + k], root[k * Width + j]);
      power[entry] = sum;
      call.powers[(level * kEntries + entry) * problem.groups + group] = sum;
    }
    __syncthreads();
  }
}

template <typename T, int Width>
Geometry geometry(const FewPush<T, Width>& args) {
  const Chunking& chunking = args.call.chunking;
  return {chunking.problem.groups + ceil_div(chunks_in(chunking), kWarp), kWarp,
          StagedTile<T>::kBytes};
}

template <typename T, int Width>
__global__ void kernel(FewPush<T, Width> args) {
  const FewCall<T, Width>& call = args.call;
  const int64_t groups = call.chunking.problem.groups;
  if (block_index() < groups) return take_powers(call, block_index());
  const int64_t index = (block_index() - groups) * kWarp + thread_index();
  const FewChunk<T, Width> chunk(call, index);
  const auto ignore = [](const auto&...) {};
  if (call.state.values != nullptr) {
    typename FewChunk<T, Width>::Stage stage{StagedTile<T>(0)};
    State<T, Width> state;
    chunk.forwards([&](int first) {
      state = chunk.advance(state, first, chunk.read(call.u, stage, first), ignore);
    });
    if (chunk.exists) state.store(Vectors<T>{call.state.values, Width}, index);
  }
  if (call.gradient.values != nullptr) {
    typename FewChunk<T, Width>::Stage stage{StagedTile<T>(0)};
    State<T, Width> gradient;
    chunk.backwards([&](int first) {
      gradient = chunk.retreat(gradient, first, chunk.read(call.grad_y, stage, first), ignore);
    });
    if (chunk.exists) gradient.store(Vectors<T>{call.gradient.values, Width}, index);
  }
  if (call.resets == nullptr || !chunk.exists || chunk.channel != 0) return;
  unsigned resets = 0;
  for (int first = 0; first < chunk.count; first += kPiece) resets |= chunk.resets_from(first);
  call.has_reset[chunk.item] = resets != 0;
}

/// One thread's run of a sequence's chunks. Runs and their chunks are counted in the order of
/// carrying, which for the gradient is against that of the pass.
template <typename T, int Width>
class FewRun {
 public:
  using Precise = State<double, Width>;

  /// What some chunks do to the value that enters them, beside applying a power of A.
  struct Effect {
    Precise push;
    bool has_reset;
  };

  __device__ FewRun(const FewCall<T, Width>& call, bool is_gradient, int64_t sequence)
      : call_(call),
        is_gradient_(is_gradient),
        values_{is_gradient ? call.gradient.values : call.state.values, Width},
        row_(sequence / call.chunking.problem.channels),
        channel_(sequence % call.chunking.problem.channels) {}

  __device__ Effect effect_of(int run) const {
    Effect whole{};
    for (int64_t i = begin_of(run); i < begin_of(run + 1); ++i) {
      const Effect own = effect_of_chunk(i);
      whole = {moved(whole.push, i, i + 1, own), whole.has_reset || own.has_reset};
    }
    return whole;
  }

  __device__ Precise past(const Precise& value, int run, const Effect& effect) const {
    return moved(value, begin_of(run), begin_of(run + 1), effect);
  }

  /// The same, and replaces each chunk's push by the value that enters it.
  __device__ Precise through(Precise value, int run) const {
    for (int64_t i = begin_of(run); i < begin_of(run + 1); ++i) {
      const Effect own = effect_of_chunk(i);
      value.store(values_, item_of(i) * call_.chunking.problem.channels + channel_);
      value = moved(value, i, i + 1, own);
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
            call_.resets != nullptr && call_.has_reset[item_of(i)]};
  }

  // One power of A for each binary digit of the number of samples.
  __device__ Precise moved(Precise value, int64_t begin, int64_t end, const Effect& effect) const {
    if (effect.has_reset) return effect.push;
    const int64_t groups = call_.chunking.problem.groups;
    const double* power = call_.powers + call_.chunking.problem.group_of(channel_);
    const int64_t row_stride = is_gradient_ ? groups : groups * Width;
    const int64_t column_stride = is_gradient_ ? groups * Width : groups;
    for (int64_t digits =
             call_.samples_in(row_, is_gradient_ ? chunks() - end : begin, end - begin);
         digits != 0; digits /= 2, power += groups * Width * Width) {
      if (digits % 2 == 0) continue;
      Precise next;
#pragma unroll
      for (int i = 0; i < Width; ++i) {
#pragma unroll
        for (int j = 0; j < Width; ++j)
          next[i] = add_product<true>(next[i], power[i * row_stride + j * column_stride], value[j]);
      }
      value = next;
    }
    value.add(1, effect.push);
    return value;
  }

  const FewCall<T, Width>& call_;
  bool is_gradient_;
  Vectors<T> values_;
  int64_t row_;
  int64_t channel_;
};

template <typename T, int Width>
Geometry geometry(const FewCarry<T, Width>& args) {
  const Problem& problem = args.call.chunking.problem;
  return {2 * ceil_div(problem.batch * problem.channels * args.call.runs, kCarryThreads),
          kCarryThreads, sizeof(typename FewRun<T, Width>::Effect) * kCarryThreads};
}

/// Even blocks carry states, and odd ones gradients. Each thread first sums up its own run, so that
/// the later ones can skip over it.
template <typename T, int Width>
__global__ void kernel(FewCarry<T, Width> args) {
  using Run = FewRun<T, Width>;
  const FewCall<T, Width>& call = args.call;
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
    value = own.past(value, earlier, effects[earlier * sequences + slot]);
  value = own.through(value, run);
  if (is_last) value.store(carried.last, sequence);
}

}  // namespace lagssm::cuda
