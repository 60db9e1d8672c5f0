// The CUDA operators on CPU tensors, as the oracle takes a backend.
#pragma once

#include <ATen/Parallel.h>

#include "../oracle.h"
#include "emulation.h"
#include "lagssm/cuda/sequence.h"

namespace lagssm::testing {

inline ops::Results emulated_forward(const ops::Call& x) {
  at::set_num_threads(1);  // ThreadSanitizer cannot see OpenMP's barriers
  return cuda::forward(nullptr, x);
}

inline ops::Floats emulated_backward(const ops::Call& x, const at::Tensor& states,
                                     const ops::Results& grads, ops::Wanted wanted) {
  ops::Floats results;
  for (size_t i = 0; i < ops::kFloats.size(); ++i) {
    if (wanted[i]) results.*ops::kFloats[i] = at::full_like(x.*ops::kFloats[i], NAN);
  }
  cuda::backward(nullptr, x, states, grads, results);
  return results;
}

inline void expect_cuda_matches_loop(const Case& c) {
  for (const ops::Request request : kRequests)
    expect_matches_loop(c, request, emulated_forward, emulated_backward);
}

inline constexpr ops::Wanted kUsual = 0b11001;  // u, C and D

/// Restores the emulation's settings.
class Settings : public ::testing::Test {
 protected:
  void TearDown() override { emulation::settings = {}; }

  static double error_of(ops::Call x, cuda::Stream stream = nullptr) {
    x.request = ops::Request::outputs;
    return error(cuda::forward(stream, x).y, loop(x, x.A.size(2)).y);
  }
};

}  // namespace lagssm::testing
