// Stands in for csrc/lagssm/cuda/runtime.cuh, and runs each __global__ function on the host.
#pragma once

#include <cmath>
#include <numbers>
#include <typeinfo>

#include "emulation.h"
#include "lagssm/cuda/launch.h"

// NOLINTBEGIN(*-reserved-identifier): these are CUDA's names
#define __global__
#define __device__
#define __launch_bounds__(...)
#define threadIdx emulation::place.thread
#define blockIdx emulation::place.block
#define blockDim emulation::place.threads

namespace lagssm::cuda {

inline void __syncthreads() { emulation::wait_for_block(false); }
inline int __syncthreads_or(bool vote) { return emulation::wait_for_block(vote) ? 1 : 0; }
// NOLINTEND(*-reserved-identifier)

inline double cospi(double x) { return std::cos(std::numbers::pi * x); }

template <typename T>
T* shared_memory() {
  return reinterpret_cast<T*>(emulation::place.shared);
}

template <typename Arguments>
void launch_kernel(void (*kernel)(Arguments), unsigned blocks, unsigned threads,
                   size_t shared_bytes, Stream /*stream*/, const Arguments& arguments) {
  if (emulation::is_sabotaged(typeid(Arguments))) return;
  emulation::run({&typeid(Arguments), blocks, threads, shared_bytes, [&] { kernel(arguments); },
                  std::as_bytes(std::span(&arguments, 1))});
}

}  // namespace lagssm::cuda
