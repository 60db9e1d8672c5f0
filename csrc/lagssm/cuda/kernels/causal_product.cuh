// The product with T, within each chunk. It never multiplies by T's zeros, so unlike a matrix
// product it cannot carry a NaN to earlier outputs.
#pragma once

#include "lagssm/cuda/kernels/threads.cuh"

namespace lagssm::cuda {

/// A thread computes one position in each of this many chunks, reusing each tap.
inline constexpr int kCausalChunks = 8;

LAGSSM_HOST_DEVICE inline int64_t causal_tasks_per_slot(const Slots& slots) {
  return ceil_div(slots.problem.batch * slots.chunks, kCausalChunks);
}

/// Launch with kChunk threads.
template <typename T>
__global__ void causal_product_kernel(Slots slots, const T* kernels, const T* in, T* out,
                                      bool reversed) {
  T* const taps = shared_memory<T>();
  T* const inputs = taps + kChunk;
  const int64_t chunks = slots.problem.batch * slots.chunks;
  const int64_t per_slot = causal_tasks_per_slot(slots);
  const int own = thread_index();
  const int64_t position = reversed ? kChunk - 1 - own : own;
  for (int64_t task = blockIdx.x; task < slots.count() * per_slot; task += gridDim.x) {
    const int64_t slot = task / per_slot;
    const int64_t first = task % per_slot * kCausalChunks;
    const int64_t offset = (slot * chunks + first) * kChunk + position;
    taps[own] = kernels[slot * kChunk + own];
    for (int c = 0; c < kCausalChunks; ++c) {
      inputs[c * kChunk + own] = first + c < chunks ? in[offset + c * kChunk] : T(0);
    }
    __syncthreads();  // the inputs are all in place
    T sums[kCausalChunks] = {};
    for (int i = 0; i <= own; ++i) {
      const T tap = taps[own - i];
      for (int c = 0; c < kCausalChunks; ++c) sums[c] += tap * inputs[c * kChunk + i];
    }
    for (int c = 0; c < kCausalChunks; ++c) {
      if (first + c < chunks) out[offset + c * kChunk] += sums[c];
    }
    __syncthreads();
  }
}

}  // namespace lagssm::cuda
