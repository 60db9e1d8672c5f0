// All that the kernels ask of CUDA. tests/cpp/emulation has a stand-in that runs them on the host.
#pragma once

#include <cuda_runtime.h>

#include <stdexcept>
#include <string>

#include "lagssm/cuda/launch.h"

namespace lagssm::cuda {

template <typename T>
__device__ T* shared_memory() {
  extern __shared__ __align__(16) unsigned char bytes[];
  return reinterpret_cast<T*>(bytes);
}

template <typename Arguments>
void launch_kernel(void (*kernel)(Arguments), unsigned blocks, unsigned threads,
                   size_t shared_bytes, Stream stream, const Arguments& arguments) {
  kernel<<<blocks, threads, shared_bytes, static_cast<cudaStream_t>(stream)>>>(arguments);
  if (const cudaError_t status = cudaGetLastError(); status != cudaSuccess)
    throw std::runtime_error(std::string("lagssm: a CUDA launch failed: ") +
                             cudaGetErrorString(status));
}

}  // namespace lagssm::cuda
