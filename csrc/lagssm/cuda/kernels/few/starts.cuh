// Finds the state that enters each chunk, and the gradient that enters it from the other end.
#pragma once

#include "lagssm/cuda/kernels/few/carry.cuh"
#include "lagssm/cuda/kernels/few/chunk.cuh"

namespace lagssm::cuda {

/// One block squares one timescale's A again and again.
template <typename T, int Width>
__device__ void take_powers(const FewCall<T, Width>& call, int64_t group) {
  constexpr int kEntries = Width * Width;
  const Problem& problem = call.chunking.problem;
  const int64_t size = problem.size;
  for (int level = 0; level < call.levels; ++level) {
    double* const power = shared_memory<double>() + (level % 2 != 0 ? kEntries : 0);
    const double* const root = shared_memory<double>() + (level % 2 != 0 ? 0 : kEntries);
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
  chunk.note_resets();
}

template <typename T, int Width>
__device__ double elapsed_in(const FewCall<T, Width>& call, int64_t item, int64_t /*channel*/) {
  const unsigned row = static_cast<unsigned>(item) / call.chunking.chunks;
  return static_cast<double>(call.samples_in(row, item - int64_t{row} * call.chunking.chunks, 1));
}

/// One power of A for each binary digit of the number of samples.
template <typename T, int Width>
__device__ void fade(const FewCall<T, Width>& call, int64_t channel, State<double, Width>& value,
                     double elapsed, bool is_gradient) {
  const int64_t groups = call.chunking.problem.groups;
  const double* power = call.powers + call.chunking.problem.group_of(channel);
  const int64_t row_stride = is_gradient ? groups : groups * Width;
  const int64_t column_stride = is_gradient ? groups * Width : groups;
  for (auto digits = static_cast<int64_t>(elapsed); digits != 0;
       digits /= 2, power += groups * Width * Width) {
    if (digits % 2 == 0) continue;
    State<double, Width> next;
#pragma unroll
    for (int i = 0; i < Width; ++i) {
#pragma unroll
      for (int j = 0; j < Width; ++j)
        next[i] = add_product<true>(next[i], power[i * row_stride + j * column_stride], value[j]);
    }
    value = next;
  }
}

template <typename T, int Width>
Geometry geometry(const FewCarry<T, Width>& args) {
  return carry_geometry<T, Width>(args.call);
}

template <typename T, int Width>
__global__ void kernel(FewCarry<T, Width> args) {
  carry_runs<T, Width>(args.call);
}

}  // namespace lagssm::cuda
