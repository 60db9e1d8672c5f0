// The CUDA operators as a whole, forward and backward, on CPU tensors.
#include "emulated.h"
#include "lagssm/lagssm.h"
#include "lagssm/ops/cache/cache.h"

namespace lagssm::testing {
namespace {

// For the kernels of few states, and for the chunked ones.
constexpr std::array<int64_t, 2> kSizes{3, 11};

// Real threads are slow, so these are small. Every kernel has several blocks in one of them.
TEST(SideBySide, Chunks) {
  expect_matches_loop({.batch = 2,
                       .length = 131,
                       .channels = 9,
                       .size = 33,
                       .groups = 2,
                       .dtype = at::kFloat,
                       .streaming = false,
                       .uneven = true,
                       .wanted = kUsual},
                      ops::Request::ssm, emulated_forward, emulated_backward);
}

TEST(SideBySide, EveryGradient) {
  for (const ops::Request request : {ops::Request::ssm, ops::Request::states})
    expect_matches_loop(
        {.batch = 1, .length = 9, .channels = 9, .size = 33, .groups = 2, .dtype = at::kFloat},
        request, emulated_forward, emulated_backward);
}

TEST(SideBySide, SegmentsAndTablesInParts) {
  const Case c{.batch = 1,
               .length = 8400,
               .channels = 3,
               .size = 97,
               .groups = 1,
               .dtype = at::kFloat,
               .wanted = 0};
  expect_matches_loop(c, ops::Request::encode, emulated_forward, emulated_backward);
}

TEST(SideBySide, Steps) {
  expect_cuda_matches_loop(
      {.batch = 2, .length = 3, .channels = 2, .size = 35, .groups = 2, .varying = true});
  expect_cuda_matches_loop(
      {.batch = 2, .length = 1, .channels = 1, .size = 3, .groups = 1, .wanted = 0});
}

TEST_F(Settings, TheOrderOfBlocksAndThreadsChangesNoBit) {
  for (const int64_t size : kSizes) {
    const ops::Call x = random_call({.batch = 20,
                                     .length = 140,
                                     .channels = 5,
                                     .size = size,
                                     .groups = 2,
                                     .dtype = at::kFloat,
                                     .uneven = true},
                                    ops::Request::ssm);
    const auto everything = [&](emulation::Turns turns) {
      emulation::settings.turns = turns;
      ops::Call own = x;
      own.A = x.A.clone();
      const ops::Results results = emulated_forward(own);
      const ops::Floats of = emulated_backward(own, {}, results, 0b111111);
      return std::vector{results.y, results.state, of.u, of.A, of.B, of.C, of.D, of.state};
    };
    const std::vector<at::Tensor> first = everything(emulation::Turns::forward);
    for (const auto turns : {emulation::Turns::backward, emulation::Turns::shuffled})
      EXPECT_TRUE(std::ranges::equal(everything(turns), first, at::equal));
  }
}

TEST_F(Settings, KeptTablesFollowEveryEdit) {
  for (const int64_t size : {10, 97}) {  // compared by one block, and by several
    const ops::Call x = random_call({1, 130, 2, size, 2, at::kFloat}, ops::Request::ssm);
    EXPECT_LT(error_of(x), 2e-5);
    x.A.data_ptr<double>()[x.A.numel() - 1] *= 0.9;
    EXPECT_LT(error_of(x), 2e-5);
    x.B.data_ptr<double>()[size - 1] += 1;
    EXPECT_LT(error_of(x), 2e-5);
  }
}

TEST_F(Settings, TablesAreKeptForEachStreamAndPassOn) {
  ops::Call x = random_call({1, 130, 1, 11, 1}, ops::Request::ssm);
  int other_stream = 0;
  const int before = emulation::settings.kept_allocations;
  for (int step = 0; step < 3; ++step) {
    x.A = 0.99 * x.A;  // as when dt is learned
    EXPECT_LT(error_of(x), 1e-10);
    EXPECT_LT(error_of(x, &other_stream), 1e-10);
  }
  EXPECT_EQ(emulation::settings.kept_allocations - before, 2);
}

TEST_F(Settings, TablesGoWithTheirLayer) {
  ops::release_cached({});
  const ops::Call other = random_call({1, 130, 1, 12, 1}, ops::Request::ssm);
  EXPECT_LT(error_of(other), 1e-10);
  const int frees = emulation::settings.kept_frees;
  {
    const LagSSMLayer layer(
        LagSSMLayerOptions(1).memory({warps::Exponential(), bases::Legendre(12)}));
    EXPECT_LT(error_of({{at::ones({1, 130, 1}), layer->A, layer->B, layer->C.detach(),
                         layer->D.detach()}}),
              2e-5);
    EXPECT_EQ(emulation::settings.kept_frees, frees);
  }
  EXPECT_EQ(emulation::settings.kept_frees, frees + 1);
}

TEST_F(Settings, AFullDeviceKeepsNoTables) {
  emulation::settings.has_memory = false;
  EXPECT_LT(error_of(random_call({1, 130, 1, 13, 1}, ops::Request::ssm)), 1e-10);
}

// Calling again under one graph's number queues what a replay would.
TEST_F(Settings, AGraphBuildsItsTablesOnlyIfTheyChange) {
  const ops::Call x = random_call({1, 130, 1, 14, 1}, ops::Request::ssm);
  emulation::settings.graph = 1;
  EXPECT_LT(error_of(x), 1e-10);
  x.A.mul_(0.99);
  EXPECT_LT(error_of(x), 1e-10);
  emulation::settings.idle_kernel = "BuildTables";
  EXPECT_LT(error_of(x), 1e-10);
  EXPECT_EQ(emulation::settings.kept_allocations, 1);
}

TEST_F(Settings, AGraphSharesNoTablesAndTheyGoWithIt) {
  ops::Call x = random_call({1, 130, 1, 15, 1}, ops::Request::ssm);
  EXPECT_LT(error_of(x), 1e-10);
  const int frees = emulation::settings.kept_frees;
  emulation::settings.graph = 2;
  for (int layer = 0; layer < 2; ++layer) {
    EXPECT_LT(error_of(x), 1e-10);
    x.A = 0.99 * x.A;
  }
  emulation::settings.graph = 3;
  EXPECT_LT(error_of(x), 1e-10);
  EXPECT_EQ(emulation::settings.kept_allocations, 4);
  EXPECT_EQ(emulation::settings.kept_frees, frees);
  emulation::destroy_graph(2);
  x.A = 0.99 * x.A;
  EXPECT_LT(error_of(x), 1e-10);
  EXPECT_EQ(emulation::settings.kept_frees, frees + 2);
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
  for (const int64_t size : kSizes) {
    for (const int64_t length : {127, 128, 129}) {
      expect_cuda_matches_loop({.batch = 1,
                                .length = length,
                                .channels = 2,
                                .size = size + 1,
                                .groups = 2,
                                .streaming = length != 128});
    }
  }
}

TEST(EmulatedCuda, UnevenLengths) {
  for (const int64_t size : kSizes) {
    expect_cuda_matches_loop(
        {.batch = 4, .length = 192, .channels = 1, .size = size, .groups = 1, .uneven = true});
    expect_matches_loop({.batch = 4,
                         .length = 192,
                         .channels = 1,
                         .size = size,
                         .groups = 1,
                         .streaming = false,
                         .uneven = true,
                         .wanted = kUsual},
                        ops::Request::ssm, emulated_forward, emulated_backward);
  }
}

TEST(EmulatedCuda, OneLongSignalIsScannedInLevels) {
  for (const int64_t size : kSizes) {
    expect_cuda_matches_loop({.batch = 1,
                              .length = 8400,
                              .channels = 1,
                              .size = size,
                              .groups = 1,
                              .dtype = at::kFloat});
  }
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
  for (const int64_t size : kSizes) {
    for (const at::ScalarType dtype : {at::kHalf, at::kBFloat16}) {
      const Case c{
          .batch = 1, .length = 70, .channels = 2, .size = size, .groups = 1, .dtype = dtype};
      expect_cuda_matches_loop(c);
      const ops::Call x = random_call(c, ops::Request::encode);
      EXPECT_LT(error(emulated_forward(x).state, loop(x, size).state), 2e-5);
    }
  }
}

TEST(EmulatedCuda, EachGradientAlone) {
  for (const int64_t size : kSizes) {
    for (size_t i = 0; i < 6; ++i) {
      expect_matches_loop(
          {.batch = 1, .length = 70, .channels = 1, .size = size, .groups = 1, .wanted = 1U << i},
          ops::Request::ssm, emulated_forward, emulated_backward);
    }
  }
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
  for (const int64_t size : kSizes) {
    const ops::Call x = random_call({1, 100, 2, size, 1}, ops::Request::ssm);
    const at::Tensor clean = emulated_forward(x).y;
    x.u[0][70][0] = NAN;
    const at::Tensor hit = emulated_forward(x).y;
    EXPECT_TRUE(hit.slice(1, 0, 70).equal(clean.slice(1, 0, 70)));
    EXPECT_TRUE(hit.select(2, 1).equal(clean.select(2, 1)));
    EXPECT_TRUE(hit[0][70][0].isnan().item<bool>());
  }
}

TEST(EmulatedCuda, NoSamplesPassTheStateOn) {
  const ops::Call x = random_call({2, 0, 2, 3, 1}, ops::Request::ssm);
  EXPECT_TRUE(emulated_forward(x).state.equal(x.state));
  EXPECT_TRUE(emulated_backward(x, {}, {.state = x.state}, 0b111111).state.equal(x.state));
}

}  // namespace
}  // namespace lagssm::testing
