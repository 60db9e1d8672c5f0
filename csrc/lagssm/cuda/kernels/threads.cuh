#pragma once

#include "lagssm/cuda/runtime.cuh"

namespace lagssm::cuda {

inline constexpr int kWarp = 32;

// Signed, like the indices that they meet.
__device__ inline int thread_index() { return static_cast<int>(threadIdx.x); }
__device__ inline int block_size() { return static_cast<int>(blockDim.x); }
__device__ inline int64_t block_index() { return blockIdx.x; }

template <typename T>
LAGSSM_HOST_DEVICE constexpr T least(T a, T b) {
  return a < b ? a : b;
}

struct Geometry {
  int64_t blocks;
  int threads;
  size_t shared_bytes = 0;
};

}  // namespace lagssm::cuda
