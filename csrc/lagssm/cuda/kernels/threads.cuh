#pragma once

#include "lagssm/cuda/runtime.cuh"

namespace lagssm::cuda {

// Signed, like the indices that they meet.
__device__ inline int thread_index() { return static_cast<int>(threadIdx.x); }
__device__ inline int block_size() { return static_cast<int>(blockDim.x); }

}  // namespace lagssm::cuda
