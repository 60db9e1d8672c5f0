// The CUDA operators as a whole, forward and backward, on CPU tensors.
#include <ATen/Parallel.h>

#include "../oracle.h"
#include "lagssm/cuda/sequence.h"

namespace lagssm::testing {
namespace {

ops::Results emulated_forward(const ops::Operands& x, ops::Request request) {
  at::set_num_threads(1);  // ThreadSanitizer cannot see OpenMP's barriers
  return cuda::forward(nullptr, x, request);
}

ops::Floats emulated_backward(const ops::Operands& x, const at::Tensor& states,
                              const ops::Results& grads, ops::Wanted wanted) {
  ops::Floats results;
  for (size_t i = 0; i < ops::kFloats.size(); ++i) {
    if (wanted[i]) results.*ops::kFloats[i] = at::full_like(x.*ops::kFloats[i], NAN);
  }
  cuda::backward(nullptr, x, states, grads, results);
  return results;
}

void expect_cuda_matches_loop(const Case& c) {
  for (const ops::Request request : kRequests)
    expect_matches_loop(c, request, emulated_forward, emulated_backward);
}

TEST(EmulatedCuda, OddSizes) {
  expect_cuda_matches_loop({.batch = 2, .length = 131, .channels = 3, .size = 5, .groups = 2});
  expect_cuda_matches_loop({.batch = 1,
                            .length = 7,
                            .channels = 35,
                            .size = 33,
                            .groups = 3,
                            .dtype = at::kFloat,
                            .time_inner = true});
}

TEST(EmulatedCuda, AroundOneChunk) {
  for (const int64_t length : {63, 64, 65}) {
    expect_cuda_matches_loop({.batch = 1,
                              .length = length,
                              .channels = 2,
                              .size = 4,
                              .groups = 2,
                              .streaming = length != 64});
  }
}

TEST(EmulatedCuda, UnevenLengths) {
  expect_cuda_matches_loop(
      {.batch = 4, .length = 96, .channels = 1, .size = 3, .groups = 1, .uneven = true});
}

TEST(EmulatedCuda, OneLongSignalIsScannedInLevels) {
  expect_cuda_matches_loop(
      {.batch = 1, .length = 2200, .channels = 1, .size = 3, .groups = 1, .dtype = at::kFloat});
}

TEST(EmulatedCuda, SingleStep) {
  expect_cuda_matches_loop(
      {.batch = 2, .length = 1, .channels = 3, .size = 37, .groups = 2, .uneven = true});
  expect_cuda_matches_loop({.batch = 1,
                            .length = 1,
                            .channels = 1,
                            .size = 1,
                            .groups = 1,
                            .dtype = at::kFloat,
                            .streaming = false});
}

TEST(EmulatedCuda, HalfTypesAccumulateInFloat) {
  for (const at::ScalarType dtype : {at::kHalf, at::kBFloat16}) {
    const Case c{.batch = 1, .length = 70, .channels = 2, .size = 4, .groups = 1, .dtype = dtype};
    expect_cuda_matches_loop(c);
    const ops::Operands x = random_operands(c, ops::Request::last_state);
    EXPECT_LT(error(emulated_forward(x, ops::Request::last_state).state, loop(x, 4).state), 2e-5);
  }
}

TEST(EmulatedCuda, EachGradientAlone) {
  for (size_t i = 0; i < 6; ++i) {
    expect_matches_loop(
        {.batch = 1, .length = 70, .channels = 1, .size = 3, .groups = 1, .wanted = 1U << i},
        ops::Request::outputs, emulated_forward, emulated_backward);
  }
}

TEST(EmulatedCuda, TheLargestStateFitsSharedMemory) {
  expect_cuda_matches_loop(
      {.batch = 1, .length = 2, .channels = 1, .size = 1025, .groups = 1, .wanted = 0});
  ops::Operands x{
      {.u = at::ones({1, 1, 1}, at::kDouble), .decays = at::full({1, 1, 1}, 800.0, at::kDouble)},
      {},
      1024};
  EXPECT_LT(error(emulated_forward(x, ops::Request::last_state).state.flatten(), at::eye(1024)[0]),
            1e-12);
}

TEST(EmulatedCuda, VaryingSteps) {
  expect_cuda_matches_loop({.batch = 3,
                            .length = 6,
                            .channels = 3,
                            .size = 35,
                            .groups = 2,
                            .uneven = true,
                            .varying = true});
  expect_cuda_matches_loop({.batch = 1,
                            .length = 5,
                            .channels = 1,
                            .size = 1,
                            .groups = 1,
                            .dtype = at::kFloat,
                            .streaming = false,
                            .varying = true});
}

TEST(EmulatedCuda, ANanLeavesThePastAlone) {
  const ops::Operands x = random_operands({1, 100, 2, 3, 1}, ops::Request::outputs);
  const at::Tensor clean = emulated_forward(x, ops::Request::outputs).y;
  x.u[0][70][0] = NAN;
  const at::Tensor hit = emulated_forward(x, ops::Request::outputs).y;
  EXPECT_TRUE(hit.slice(1, 0, 70).equal(clean.slice(1, 0, 70)));
  EXPECT_TRUE(hit.select(2, 1).equal(clean.select(2, 1)));
  EXPECT_TRUE(hit[0][70][0].isnan().item<bool>());
}

TEST(EmulatedCuda, NoSamplesPassTheStateOn) {
  const ops::Operands x = random_operands({2, 0, 2, 3, 1}, ops::Request::outputs);
  EXPECT_TRUE(emulated_forward(x, ops::Request::outputs).state.equal(x.state));
  EXPECT_TRUE(emulated_backward(x, {}, {.state = x.state}, 0b111111).state.equal(x.state));
}

}  // namespace
}  // namespace lagssm::testing
