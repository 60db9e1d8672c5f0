// The kernels for few states, with all that they take beyond the others.
#include "emulated.h"

namespace lagssm::testing {
namespace {

constexpr ops::Wanted kAllButMatrices = ~0b110ULL;

TEST(SideBySide, FewStates) {
  expect_matches_loop({.batch = 2,
                       .length = 1300,
                       .channels = 7,
                       .size = 3,
                       .groups = 2,
                       .dtype = at::kFloat,
                       .uneven = true,
                       .resets = 0.001},
                      ops::Request::ssm, emulated_forward, emulated_backward);
}

TEST(SideBySide, LearnedCarriers) {
  expect_matches_loop({.batch = 1,
                       .length = 9,
                       .channels = 3,
                       .size = 7,
                       .groups = 3,
                       .dtype = at::kFloat,
                       .learned = Hold::foh,
                       .on_carriers = true,
                       .wanted = kAllButMatrices},
                      ops::Request::ssm, emulated_forward, emulated_backward);
}

TEST(FewStates, EverySize) {
  for (int64_t size = 1; size <= 8; ++size) {
    expect_cuda_matches_loop({.batch = 2,
                              .length = 127 + size,
                              .channels = 3,
                              .size = size,
                              .groups = 2,
                              .dtype = size <= 4 ? at::kDouble : at::kFloat,
                              .time_inner = size % 2 == 0});
  }
}

// Vectors need aligned strides, and a device with few multiprocessors gets long chunks.
TEST_F(Settings, FewStatesInEveryLayoutAndLengthOfChunk) {
  for (const auto& [multiprocessors, length] : {std::pair{0, 300}, {1, 700}, {9, 132}, {9, 131}}) {
    emulation::settings.multiprocessors = multiprocessors;
    for (const int variant : {0, 1, 2, 3, 4, 5, 6, 7}) {
      expect_matches_loop({.batch = 3,
                           .length = length,
                           .channels = 12,
                           .size = variant % 3 == 0 ? 8 : 4,
                           .groups = variant % 3 == 1 ? 12 : 2,
                           .dtype = variant % 3 == 2 ? at::kDouble : at::kFloat,
                           .streaming = (variant & 2) == 0,
                           .uneven = (variant & 4) != 0,
                           .time_inner = (variant & 1) != 0,
                           .backwards = (variant & 2) != 0},
                          ops::Request::ssm, emulated_forward, emulated_backward);
    }
  }
}

TEST(FewStates, ResetsInEitherDirection) {
  for (const double share : {0.0, 0.004, 0.3, 1.0}) {
    for (const bool backwards : {false, true}) {
      expect_cuda_matches_loop({.batch = 4,
                                .length = 270,
                                .channels = 2,
                                .size = 3,
                                .groups = 1,
                                .streaming = !backwards,
                                .uneven = true,
                                .resets = share,
                                .backwards = backwards});
    }
  }
}

TEST(FewStates, ThreadsShareALongSignal) {
  for (const double share : {0.0, 0.0005}) {
    expect_matches_loop({.batch = 3,
                         .length = 5000,
                         .channels = 1,
                         .size = 3,
                         .groups = 1,
                         .uneven = true,
                         .resets = share},
                        ops::Request::ssm, emulated_forward, emulated_backward);
  }
}

TEST(FewStates, LearnedTimescalesAndCarriersUnderEveryHold) {
  for (const Hold hold : {Hold::zoh, Hold::foh, Hold::dirac}) {
    const int64_t previous = hold == Hold::foh ? 1 : 0;
    for (const auto& [functions, dtype] : {std::pair{1, at::kDouble}, {3, at::kFloat}}) {
      for (const bool on_carriers : {false, true}) {
        expect_matches_loop({.batch = 2,
                             .length = 140,
                             .channels = 5,
                             .size = int64_t{functions} * (on_carriers ? 2 : 1) + previous,
                             .groups = 4,
                             .dtype = dtype,
                             .uneven = true,
                             .resets = 0.01,
                             .learned = hold,
                             .on_carriers = on_carriers,
                             .wanted = kAllButMatrices},
                            ops::Request::ssm, emulated_forward, emulated_backward);
      }
    }
  }
}

TEST(FewStates, NoNanCrossesAReset) {
  ops::Call x = random_call({1, 400, 1, 4, 1, at::kFloat}, ops::Request::ssm);
  x.resets = at::arange(400).eq(200).view({1, 400});
  const ops::Results clean = emulated_forward(x);
  const at::Tensor clean_gradient = emulated_backward(x, {}, clean, 0b1).u;
  const at::Tensor seed = clean.y.clone();
  seed[0][390] = NAN;
  const at::Tensor gradient = emulated_backward(x, {}, {seed, clean.state}, 0b1).u;
  EXPECT_TRUE(gradient.slice(1, 0, 200).equal(clean_gradient.slice(1, 0, 200)));
  x.u[0][10] = NAN;
  const ops::Results hit = emulated_forward(x);
  EXPECT_TRUE(hit.y.slice(1, 10, 200).isnan().all().item<bool>());
  EXPECT_TRUE(hit.y.slice(1, 200).equal(clean.y.slice(1, 200)));
  EXPECT_TRUE(hit.state.equal(clean.state));
}

// A float32 state that is stepped for so long stalls at an error of 3e-4.
TEST(FewStates, AConstantInputAtASmallStepReachesItsLimit) {
  constexpr int64_t kLength = 100'000;
  const double decay = std::exp(-1e-4);
  const ops::Call x{{.u = at::ones({1, kLength, 1}),
                     .A = at::full({1, 1, 1}, decay, at::kDouble),
                     .B = at::full({1, 1}, 1 - decay, at::kDouble),
                     .C = at::ones({1, 1})}};
  const at::Tensor expected = 1 - (at::arange(1, kLength + 1, at::kDouble) * -1e-4).exp();
  EXPECT_LT(error(emulated_forward(x).y.flatten(), expected), 2e-5);
}

}  // namespace
}  // namespace lagssm::testing
