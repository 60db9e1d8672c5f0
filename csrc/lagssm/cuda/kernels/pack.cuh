// Between strided signals and packed ones, through a square of shared memory, so that both sides
// are coalesced whether time or channels lie closer together.
#pragma once

#include "lagssm/cuda/kernels/threads.cuh"

namespace lagssm::cuda {

inline constexpr int kSquare = 32;
inline constexpr int kSquareStride = kSquare + 1;  // odd, against bank conflicts

LAGSSM_HOST_DEVICE inline int64_t square_count(const Slots& slots) {
  return ceil_div(slots.count(), kSquare) * slots.problem.batch * (slots.chunks * kChunk / kSquare);
}

struct SquareEntry {
  int64_t slot;
  int64_t row;
  int64_t time;
  int shared;

  __device__ SquareEntry(const Slots& slots, int64_t square, int index, bool channels_inner) {
    const int64_t per_row = slots.chunks * kChunk / kSquare;
    const int down = channels_inner ? index % kSquare : index / kSquare;
    const int along = channels_inner ? index / kSquare : index % kSquare;
    slot = square / per_row / slots.problem.batch * kSquare + down;
    row = square / per_row % slots.problem.batch;
    time = square % per_row * kSquare + along;
    shared = down * kSquareStride + along;
  }

  __device__ int64_t packed(const Slots& slots) const {
    return (slot * slots.problem.batch + row) * slots.chunks * kChunk + time;
  }
  __device__ int64_t channel(const Slots& slots) const {
    return slot < slots.count() ? slots.channel_of(slot) : -1;
  }
};

template <typename Io, typename T>
__global__ void pack_kernel(Slots slots, Signal<const Io> signal, T* packed) {
  T* const square = shared_memory<T>();
  for (int64_t task = blockIdx.x; task < square_count(slots); task += gridDim.x) {
    for (int i = thread_index(); i < kSquare * kSquare; i += block_size()) {
      const SquareEntry at(slots, task, i, signal.channel_stride < signal.time_stride);
      const int64_t channel = at.channel(slots);
      const bool within = channel >= 0 && at.time < slots.problem.length_of(at.row);
      square[at.shared] = within ? static_cast<T>(*signal.at(at.row, at.time, channel)) : T(0);
    }
    __syncthreads();
    for (int i = thread_index(); i < kSquare * kSquare; i += block_size()) {
      const SquareEntry at(slots, task, i, false);
      if (at.slot < slots.count()) packed[at.packed(slots)] = square[at.shared];
    }
    __syncthreads();
  }
}

template <typename Io, typename T>
__global__ void unpack_kernel(Slots slots, const T* packed, Signal<Io> signal) {
  T* const square = shared_memory<T>();
  for (int64_t task = blockIdx.x; task < square_count(slots); task += gridDim.x) {
    for (int i = thread_index(); i < kSquare * kSquare; i += block_size()) {
      const SquareEntry at(slots, task, i, false);
      if (at.slot < slots.count()) square[at.shared] = packed[at.packed(slots)];
    }
    __syncthreads();
    for (int i = thread_index(); i < kSquare * kSquare; i += block_size()) {
      const SquareEntry at(slots, task, i, signal.channel_stride < signal.time_stride);
      const int64_t channel = at.channel(slots);
      if (channel < 0 || at.time >= slots.problem.length) continue;
      const bool within = at.time < slots.problem.length_of(at.row);
      *signal.at(at.row, at.time, channel) = static_cast<Io>(within ? square[at.shared] : T(0));
    }
    __syncthreads();
  }
}

}  // namespace lagssm::cuda
