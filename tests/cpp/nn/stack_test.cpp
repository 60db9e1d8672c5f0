// Resets, the second direction, dropout and the stack.
#include <torch/nn/modules/container/sequential.h>
#include <torch/serialize.h>

#include "lagssm/lagssm.h"
#include "oracle.h"

namespace lagssm::testing {
namespace {

LagSSMLayerOptions three_channels() {
  return LagSSMLayerOptions(3).memory({warps::Exponential(), bases::Legendre(6)}).dt({0.05, 0.2});
}

at::Tensor resets_at(int64_t batch, int64_t length, at::IntArrayRef times) {
  return at::isin(at::arange(length), at::tensor(times)).expand({batch, length});
}

TEST(Resets, GiveThePiecesRunAlone) {
  LagSSMLayer layer(three_channels());
  const at::Tensor u = at::randn({2, 300, 3}).requires_grad_();
  const at::Tensor state = at::randn({2, 3, 6});
  std::vector<at::Tensor> pieces;
  ops::Results alone;
  for (const at::Tensor& piece : u.tensor_split({20, 21, 290}, 1)) {
    alone = loop(
        {{piece, layer->A, layer->B, layer->C, layer->D, pieces.empty() ? state : at::Tensor()}},
        6);
    pieces.push_back(alone.y);
  }
  const at::Tensor expected = at::cat(pieces, 1);
  const at::Tensor resets = resets_at(2, 300, {20, 21, 290});
  const auto [y, last] = layer->forward(u, state, {}, {}, resets);
  EXPECT_LT(error(y, expected), 2e-5);
  EXPECT_LT(error(last, alone.state), 2e-5);
  EXPECT_LT(error(layer->states(u, state, {}, {}, resets).slice(1, 290), alone.states), 2e-5);
  EXPECT_LT(error(outputs_with_resets(u, resets, layer->A, layer->B, layer->C, layer->D, state), y),
            2e-5);
  const auto ours = torch::autograd::grad({y.square().sum()}, {u, layer->C});
  const auto theirs = torch::autograd::grad({expected.square().sum()}, {u, layer->C});
  EXPECT_LT(error(ours[0], theirs[0]), 4e-5);
  EXPECT_LT(error(ours[1], theirs[1]), 4e-5);
  EXPECT_TRUE(fails_with("resets must have dtype bool",
                         [&] { layer->encode(u, {}, {}, {}, u.select(2, 0)); }));
}

TEST(Resets, RestartATimeWarp) {
  TimeVaryingLayer layer(TimeVaryingLayerOptions(3));
  const at::Tensor u = at::randn({2, 30, 3});
  EXPECT_LT(
      error(layer->encode(u, {}, {}, {}, resets_at(2, 30, {11})), layer->encode(u.slice(1, 11))),
      2e-5);
}

TEST(Bidirectional, StartsAtEachRowsOwnEnd) {
  LagSSMLayer layer(three_channels().bidirectional(true));
  const at::Tensor u = at::randn({2, 40, 3}).requires_grad_();
  const ops::Results ahead = loop({{u, layer->A, layer->B, layer->C, layer->D}}, 6);
  const ops::Results back =
      loop({{u.flip(1), layer->A, layer->B, layer->C_reverse, at::zeros({3})}}, 6);
  const at::Tensor expected = ahead.y + back.y.flip(1);
  const auto [y, last] =
      layer->forward(at::constant_pad_nd(u, {0, 0, 0, 5}, NAN), {}, at::full({2}, 40, at::kLong));
  EXPECT_LT(error(y, at::constant_pad_nd(expected, {0, 0, 0, 5})), 2e-5);
  EXPECT_LT(error(last, at::stack({ahead.state, back.state})), 2e-5);
  const auto ours = torch::autograd::grad({y.square().sum()}, {u, layer->C_reverse});
  const auto theirs = torch::autograd::grad({expected.square().sum()}, {u, layer->C_reverse});
  EXPECT_LT(error(ours[0], theirs[0]), 4e-5);
  EXPECT_LT(error(ours[1], theirs[1]), 4e-5);
}

TEST(Bidirectional, RefusesWhatNeedsACausalLayer) {
  LagSSMStack stack(LagSSMStackOptions(three_channels().bidirectional(true), 2));
  LagSSMLayer layer(three_channels().bidirectional(true));
  const at::Tensor x = at::randn({2, 9, 3});
  EXPECT_TRUE(fails_with("cannot step: each output depends", [&] { stack->step(x.select(1, 0)); }));
  EXPECT_TRUE(fails_with("cannot stream", [&] { return Stream(stack); }));
  EXPECT_TRUE(fails_with("cannot take a state", [&] { stack(x, std::get<1>(stack(x))); }));
  EXPECT_TRUE(fails_with("cannot take a state", [&] { layer(x, at::zeros({2, 3, 6})); }));
  EXPECT_TRUE(fails_with("cannot give one causal kernel", [&] { layer->kernel(3); }));
}

TEST(Stack, StepsAndStreams) {
  LagSSMStack stack(LagSSMStackOptions(three_channels(), 3).dropout(0.5));
  Stream stream(stack, 2);
  stack->eval();
  const at::Tensor x = at::randn({2, 30, 3});
  at::Tensor expected = x;
  for (const auto& block : *stack->blocks) expected = block->as<LagSSMBlock>()->outputs(expected);
  const auto [y, states] = stack(x.slice(1, 0, 29));
  EXPECT_LT(error(y, expected.slice(1, 0, 29)), 2e-5);
  EXPECT_LT(error(stack->outputs(x), expected), 2e-5);
  EXPECT_LT(error(std::get<0>(stack->step(x.select(1, 29), states)), expected.select(1, 29)), 2e-5);
  EXPECT_LT(error(stream(x.slice(1, 0, 29)), y), 2e-5);
  EXPECT_LT(error(Stream(stream).state(), states), 2e-5);
  stream.reset();
  stream.set_state(states);
  EXPECT_LT(error(stream.step(x.select(1, 29)), expected.select(1, 29)), 2e-5);
  EXPECT_TRUE(fails_with("states must have shape (depth = 3", [&] { stream.set_state(x); }));
  EXPECT_TRUE(fails_with("depth must be at least 1", [] { return LagSSMStack(3, 0); }));
}

TEST(Stack, ClonesAndSaves) {
  const LagSSMStackOptions options(three_channels().bidirectional(true).learn_dt(true), 2);
  LagSSMStack stack(options);
  LagSSMStack fresh(options);
  const at::Tensor x = at::randn({2, 9, 3});
  const auto clone = std::dynamic_pointer_cast<LagSSMStackImpl>(stack->clone());
  EXPECT_TRUE(clone->outputs(x).equal(stack->outputs(x)));
  EXPECT_FALSE(clone->parameters()[0].is_alias_of(stack->parameters()[0]));
  std::stringstream file;
  torch::save(stack, file);
  torch::load(fresh, file);
  EXPECT_TRUE(std::get<0>(torch::nn::Sequential(fresh)->forward<TensorPair>(x))
                  .equal(std::get<0>(stack(x))));
}

TEST(Layer, GoesInASequentialWithItsDefaultArguments) {
  const at::Tensor x = at::randn({2, 9, 3});
  const auto check = [&](auto layer) {
    const auto [y, state] = torch::nn::Sequential(layer)->template forward<TensorPair>(x);
    EXPECT_TRUE(y.equal(std::get<0>(layer(x))) && state.equal(std::get<1>(layer(x))));
  };
  check(LagSSMLayer(three_channels()));
  check(TimeVaryingLayer(3));
}

TEST(Block, DropsItsBranchInTrainingAlone) {
  at::manual_seed(0);
  LagSSMBlock block(three_channels(), 0.25);
  const at::Tensor x = at::randn({8, 500, 3});
  const at::Tensor dropped = block->outputs(x) - x;
  block->eval();
  const at::Tensor branch = block->outputs(x) - x;
  EXPECT_NEAR(dropped.eq(0).to(at::kFloat).mean().item<double>(), 0.25, 0.02);
  EXPECT_LT(error(dropped, at::where(dropped == 0, 0, branch / 0.75)), 1e-5);
  EXPECT_TRUE(
      fails_with("dropout must be from 0 to 1", [] { return LagSSMBlock(three_channels(), 2); }));
}

}  // namespace
}  // namespace lagssm::testing
