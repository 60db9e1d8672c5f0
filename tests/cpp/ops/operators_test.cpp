#include <ATen/Parallel.h>
#include <gtest/gtest-spi.h>
#include <torch/csrc/autograd/autograd.h>

#include <random>

#include "lagssm/cpu/plan.h"
#include "lagssm/ops/keys.h"
#include "lagssm/ops/portable/portable.h"
#include "oracle.h"

namespace lagssm::testing {
namespace {

void expect_cpu_matches_loop(const Case& c) {
  for (const ops::Request request : kRequests) {
    expect_matches_loop(c, request, ops::run, ops::run_backward);
  }
}

constexpr ops::Wanted kTraining = 0b0011001;  // u, C and D

void expect_random_shapes_match_loop() {
  std::mt19937 random(0);  // NOLINT(*-random-generator-seed): tests must repeat
  const auto pick = [&](std::initializer_list<int64_t> values) {
    return values.begin()[random() % values.size()];
  };
  for (int i = 0; i < 40; ++i) {
    const int64_t channels = pick({1, 3, 9, 18});
    // At size 1 the gradient of A is one sum, which can cancel, so float32 has no relative bound.
    const int64_t size = pick({1, 7, 16, 18, 33});
    expect_cpu_matches_loop({.batch = pick({1, 2, 7}),
                             .length = pick({1, 3, 15, 33, 64, 65, 150}),
                             .channels = channels,
                             .size = size,
                             .groups = std::min(channels, pick({1, 2})),
                             .dtype = i % 3 == 0 || size == 1 ? at::kDouble : at::kFloat,
                             .streaming = i % 2 == 0,
                             .uneven = pick({0, 1}) == 1,
                             .time_inner = pick({0, 1}) == 1,
                             .wanted = pick({0, 1}) == 1 ? kTraining : ops::Wanted().set()});
  }
}

TEST(Operators, RandomShapesMatchTheLoop) { expect_random_shapes_match_loop(); }

TEST(Operators, EveryAlgorithmMatchesTheLoop) {
  for (const auto algorithm :
       {cpu::Algorithm::partitioned, cpu::Algorithm::chunked, cpu::Algorithm::segmented,
        cpu::Algorithm::direct, cpu::Algorithm::recurrent}) {
    SCOPED_TRACE(cpu::kAlgorithmNames.at(static_cast<size_t>(algorithm)));
    cpu::force_algorithm(algorithm);
    expect_random_shapes_match_loop();
    // It serves only outputs from rest, which half of the cases have.
    EXPECT_GE(cpu::force_algorithm(std::nullopt),
              algorithm == cpu::Algorithm::partitioned ? 20 : 40);
  }
}

// The portable form takes matrix exponentials in float64, and shares no code with the kernels.
TEST(Operators, LearnedTimescalesMatchThePortableForm) {
  using enum cpu::Algorithm;
  for (const auto& [algorithm, size] :
       {std::pair{partitioned, 19}, {recurrent, 3}, {chunked, 11}}) {
    for (const Hold hold : {Hold::dirac, Hold::zoh, Hold::foh}) {
      ops::Call x = random_call({.batch = 3,
                                 .length = 150,
                                 .channels = 19,
                                 .size = size + (hold == Hold::foh ? 1 : 0),
                                 .groups = 1,
                                 .dtype = at::kFloat,
                                 .uneven = true},
                                ops::Request::ssm);
      x.dynamics = ops::Dynamics::timescales;
      x.hold = hold;
      x.A = hippo(size);
      x.B = -x.A.select(1, 0);
      x.log_dt = at::linspace(-6, 0, 3).requires_grad_();
      const at::Tensor seed = at::randn_like(x.u);
      const auto results = [&](const ops::Results& out) {
        return std::array{out.y, out.state, torch::autograd::grad({out.y}, {x.log_dt}, {seed})[0]};
      };
      cpu::force_algorithm(algorithm);
      const auto actual = results(ops::run(x));
      EXPECT_EQ(cpu::force_algorithm(std::nullopt), 2);
      const auto expected = results(ops::in_plain_aten(x));
      for (size_t i = 0; i < actual.size(); ++i)
        EXPECT_LT(error(actual.at(i), expected.at(i)), 2e-5) << size << ", result " << i;
    }
  }
}

TEST(Operators, ThePortableFormMatchesTheLoop) {
  const auto backward = [](const ops::Call& given, const at::Tensor& /*states*/,
                           const ops::Results& grads, ops::Wanted wanted) {
    ops::Call x = given;
    for (size_t i = 0; i < ops::kFloats.size(); ++i) {
      at::Tensor& operand = x.*ops::kFloats[i];
      if (wanted[i]) operand = operand.detach().requires_grad_();
    }
    const ops::Results results = ops::portable(x);
    ((results.y * grads.y).sum() + (results.state * grads.state).sum()).backward();
    return ops::Floats{x.u.grad(), x.A.grad(), x.B.grad(), x.C.grad(), x.D.grad(), x.state.grad()};
  };
  for (const int64_t length : {5, 64, 1200}) {
    expect_matches_loop({.batch = 3,
                         .length = length,
                         .channels = 3,
                         .size = 5,
                         .groups = 2,
                         .dtype = at::kFloat,
                         .uneven = length != 64},
                        ops::Request::ssm, ops::portable, backward);
  }
}

// The first 16 channels' taps reach as far as `first`, and the others' as far as `rest`.
struct Reaches : cpu::TapProfile {
  Reaches(int64_t first, int64_t rest, bool is_bounded = true)
      : first(first), rest(rest), is_bounded(is_bounded) {}
  int64_t reach(int64_t channel) const override { return channel < 16 ? first : rest; }
  cpu::TapCosts costs() const override { return {.tap = 100}; }
  bool bounded() const override { return is_bounded; }

  int64_t first;
  int64_t rest;
  bool is_bounded;
};

TEST(Operators, ThePlanFollowsTheShapeAndTheReach) {
  using enum cpu::Algorithm;
  using Picks = std::vector<cpu::Algorithm>;
  const auto picked = [](int64_t batch, int64_t length, int64_t channels, cpu::Needs call,
                         const Reaches& taps = {INT64_MAX, INT64_MAX}, int64_t size = 64) {
    call.taps = [&]() -> const cpu::TapProfile& { return taps; };
    Picks picks;
    Problem problem{batch, length, channels, size, channels};
    problem.threads.count = 2;
    for (const cpu::Plan& plan : cpu::plan(problem, call)) picks.push_back(plan.algorithm);
    return picks;
  };
  const cpu::Needs plain{
      .outputs = true, .at_rest = true, .triangular = true, .channels_inner = true};
  cpu::Needs backward = plain;
  backward.backward = true;
  EXPECT_EQ(picked(32, 1024, 128, plain), Picks{partitioned});
  EXPECT_EQ(picked(32, 1024, 128, backward), Picks{partitioned});
  EXPECT_EQ(picked(32, 1024, 128, plain, {1024, 1024, false}), Picks{chunked});
  EXPECT_EQ(picked(4, 100'000, 64, plain), Picks{chunked});
  EXPECT_EQ(picked(4, 100'000, 64, plain, {100'000, 300}), (Picks{chunked, partitioned}));
  EXPECT_EQ(picked(1, 1'000'000, 1, plain), Picks{segmented});
  EXPECT_EQ(picked(1, 256, 2, plain), Picks{direct});
  EXPECT_EQ(picked(1, 64, 128, {.outputs = true}), Picks{chunked});
  EXPECT_EQ(picked(1, 1, 128, plain), Picks{recurrent});
  EXPECT_NE(picked(32, 4, 128, plain), Picks{recurrent});
  EXPECT_EQ(picked(8, 1024, 32, backward, {1024, 1024}, 4), Picks{recurrent});
  EXPECT_EQ(picked(1, 1'000'000, 1, plain, {1024, 1024}, 4), Picks{segmented});
  EXPECT_EQ(picked(1, 1, 128, {.all_states = true}), Picks{all_states});
  EXPECT_EQ(picked(1, 1, 128, {.steps_vary = true}), Picks{varying_steps});
}

TEST(Operators, ConvolveMatchesAnFft) {
  at::set_num_threads(2);
  for (const auto& [length, taps, channels] :
       {std::tuple{5, 9, 3}, {300, 300, 17}, {2500, 70, 16}, {5000, 5000, 5}}) {
    for (const at::ScalarType type : {at::kFloat, at::kDouble}) {
      const at::Tensor u = at::randn({3, length, channels}, type).requires_grad_();
      const at::Tensor kernel = at::randn({channels, taps}, type).requires_grad_();
      const at::Tensor seed = at::randn_like(u);
      const int64_t size = length + taps;
      const at::Tensor spectrum =
          at::fft_rfft(u.to(at::kDouble).mT(), size) * at::fft_rfft(kernel.to(at::kDouble), size);
      const at::Tensor exact = at::fft_irfft(spectrum, size).narrow(2, 0, length).mT();
      const at::Tensor y = convolve(u, kernel);
      const auto ours = torch::autograd::grad({(y * seed).sum()}, {u, kernel});
      const auto theirs = torch::autograd::grad({(exact * seed).sum()}, {u, kernel});
      for (const double each :
           {error(y, exact), error(ours[0], theirs[0]), error(ours[1], theirs[1])})
        EXPECT_LT(each, type == at::kFloat ? 2e-6 : 1e-12) << length;
    }
  }
}

TEST(Operators, SeveralTilesOnTwoThreads) {
  at::set_num_threads(2);
  expect_cpu_matches_loop(
      {.batch = 7, .length = 700, .channels = 17, .size = 6, .groups = 2, .uneven = true});
  expect_cpu_matches_loop({.batch = 7,
                           .length = 700,
                           .channels = 2,
                           .size = 70,
                           .groups = 1,
                           .streaming = false,
                           .wanted = kTraining});
}

TEST(Operators, OneLongSignalEqualsItsRowOfABatch) {
  at::set_num_threads(2);
  const ops::Call x = random_call({1, 60'001, 1, 4, 1}, ops::Request::ssm);
  const auto [y, last] = ssm(x.u, x.A, x.B, x.C, x.D, x.state);
  const auto [rows, lasts] =
      ssm(x.u.expand({2, -1, -1}), x.A, x.B, x.C, x.D, x.state.expand({2, -1, -1}));
  EXPECT_LT(error(y[0], rows[1]), 1e-12);
  EXPECT_LT(error(last[0], lasts[1]), 1e-12);
}

TEST(Operators, VaryingStepsMatchTheLoop) {
  expect_cpu_matches_loop({.batch = 3,
                           .length = 17,
                           .channels = 5,
                           .size = 9,
                           .groups = 2,
                           .uneven = true,
                           .varying = true});
  expect_cpu_matches_loop({.batch = 2,
                           .length = 17,
                           .channels = 11,
                           .size = 40,
                           .groups = 2,
                           .dtype = at::kFloat,
                           .streaming = false,
                           .varying = true,
                           .wanted = kTraining});
}

TEST(Operators, APlantedNaNFailsTheComparison) {
  const auto spoiled = [](const auto&... arguments) {
    ops::Floats gradients = ops::run_backward(arguments...);
    gradients.D[1] = NAN;
    return gradients;
  };
  EXPECT_NONFATAL_FAILURE(
      expect_matches_loop({2, 5, 3, 4, 1}, ops::Request::ssm, ops::run, spoiled), "actual: inf");
}

TEST(Operators, PooledCountsWhatTheStatesGive) {
  const ops::Call x = random_call({2, 70, 19, 3, 19}, ops::Request::states);
  const auto random = [](at::IntArrayRef shape) { return at::randn(shape, at::kDouble); };
  const at::Tensor u = random({2, 70, 2}), mix = random({2, 19}), C = random({16, 19, 3});
  const at::Tensor levels = random({16, 19}) / 4, starts = at::randint(40, {2, 19}, at::kLong);
  const at::Tensor y = at::einsum("bthn,khn->btkh", {states(u.matmul(mix), x.A, x.B), C});
  const at::Tensor counts = at::arange(70).view({70, 1, 1}).ge(starts.view({2, 1, 1, 19}));
  const at::Tensor above = y.gt(levels).logical_and(counts).sum(1).to(at::kDouble);
  EXPECT_LT(error(pooled(u, mix, x.A, x.B, C, levels, starts).select(1, 0), above / counts.sum(1)),
            1e-12);
}

TEST(Operators, BadInputThrows) {
  const ops::Call x = random_call({2, 5, 3, 4, 1}, ops::Request::ssm);
  EXPECT_TRUE(fails_with("B must have shape", [&] { ssm(x.u, x.A, x.C, x.C); }));
  EXPECT_TRUE(fails_with("C must be a tensor", [&] { ssm(x.u, x.A, x.B, {}); }));
  EXPECT_TRUE(fails_with("lengths must be from 0",
                         [&] { encode(x.u, x.A, x.B, {}, at::full({2}, 6, at::kLong)); }));
}

}  // namespace
}  // namespace lagssm::testing
