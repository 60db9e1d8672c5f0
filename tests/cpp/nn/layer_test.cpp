#include <torch/optim/adam.h>

#include "lagssm/lagssm.h"
#include "oracle.h"

namespace lagssm::testing {
namespace {

LagSSMLayerOptions small_layer() {
  return LagSSMLayerOptions(3).memory({warps::Exponential(), bases::Legendre(6)}).dt({0.05, 0.2});
}

TEST(Layer, EveryMethodIsTheRecurrence) {
  LagSSMLayer layer(small_layer().hold(Hold::foh));
  const at::Tensor u = at::randn({2, 30, 3});
  const ops::Results expected = loop({{u, layer->A, layer->B, layer->C, layer->D}}, 7);
  const auto [y, last] = layer(u.slice(1, 0, 29));
  EXPECT_LT(error(y, expected.y.slice(1, 0, 29)), 2e-5);
  EXPECT_LT(error(std::get<0>(layer->step(u.select(1, 29), last)), expected.y.select(1, 29)), 2e-5);
  EXPECT_LT(error(layer->states(u), expected.states), 2e-5);
  EXPECT_LT(error(layer->encode(u), expected.state), 2e-5);
  EXPECT_TRUE(fails_with("u must have shape", [&] { layer->encode(at::zeros({1, 2, 4})); }));
  EXPECT_TRUE(
      fails_with("dt must be positive", [] { return LagSSMLayer(small_layer().dt({-1})); }));
}

TEST(Layer, LearnsADelay) {
  at::manual_seed(0);
  LagSSMLayer layer(small_layer().learn_dt(true));
  torch::optim::Adam optimizer(layer->parameters(), 0.1);
  const at::Tensor u = (at::arange(60).view({1, -1, 1}) * 0.3 + at::randn({4, 1, 3})).sin();
  const auto loss = [&] {
    return (std::get<0>(layer(u)) - u.roll(3, 1)).slice(1, 20).square().mean();
  };
  const auto before = loss().item<double>();
  for (int i = 0; i < 150; ++i) {
    optimizer.zero_grad();
    loss().backward();
    optimizer.step();
  }
  EXPECT_LT(loss().item<double>(), 0.02 * before);
  EXPECT_LT(error(std::get<0>(layer->frozen()->forward(u)), std::get<0>(layer(u))), 1e-5);
}

TEST(Layer, ClonesAndCastsKeepTheMatrices) {
  LagSSMBlock block(small_layer());
  const at::Tensor u = at::randn({2, 9, 3});
  const auto clone = std::dynamic_pointer_cast<LagSSMBlockImpl>(block->clone());
  EXPECT_TRUE(std::get<0>(clone->forward(u)).equal(std::get<0>(block(u))));
  EXPECT_FALSE(clone->layer->C.is_alias_of(block->layer->C));
  clone->to(at::kHalf);
  EXPECT_EQ(clone->layer->C.scalar_type(), at::kHalf);
  EXPECT_TRUE(clone->layer->A.equal(block->layer->A));
}

TEST(Layer, StepsOfAHalfAreTwiceTheRate) {
  for (const Hold hold : {Hold::zoh, Hold::foh}) {  // the fast kernel, and the general path
    LagSSMLayer layer(small_layer().hold(hold));
    const at::Tensor u = at::randn({2, 12, 3});
    EXPECT_LT(error(std::get<0>(layer->forward(u, {}, {}, at::full({2, 12}, 0.5))),
                    std::get<0>(layer->resampled(2)->forward(u))),
              2e-5);
    const at::Tensor state = layer->encode(u);
    EXPECT_TRUE(std::get<1>(layer->step(u.select(1, 0), state, at::zeros({2}))).equal(state));
  }
}

TEST(Layer, ABlockIgnoresItsPadding) {
  LagSSMBlock block(small_layer());
  const at::Tensor u = at::randn({1, 9, 3});
  const auto [y, last] =
      block->forward(at::constant_pad_nd(u, {0, 0, 0, 4}, NAN), {}, at::full({1}, 9, at::kLong));
  EXPECT_LT(error(y, at::constant_pad_nd(std::get<0>(block(u)), {0, 0, 0, 4})), 1e-5);
}

struct Delay : torch::nn::Cloneable<Delay>, SequenceLayer {
  Delay() { Delay::reset(); }
  void reset() override { gain = register_parameter("gain", at::randn({3})); }
  TensorPair forward(const at::Tensor& u, const OptionalTensor& state,
                     const OptionalTensor& /*lengths*/, const OptionalTensor& /*timing*/,
                     const OptionalTensor& /*resets*/) override {
    const at::Tensor all = at::cat({state.value_or(at::zeros_like(u.slice(1, 0, 1))), u}, 1);
    return {gain * all.slice(1, 0, -1), all.slice(1, -1)};
  }
  at::Tensor gain;
};

TEST(Layer, ABlockTakesAnySequenceLayer) {
  const auto delay = std::make_shared<Delay>();
  LagSSMBlock block(3, delay);
  const at::Tensor x = at::randn({2, 9, 3});
  const at::Tensor y = std::get<0>(block(x));
  const at::Tensor delayed = at::constant_pad_nd(block->norm(x), {0, 0, 1, -1});
  EXPECT_LT(error(y, x + at::glu(block->mix(at::gelu(delay->gain * delayed)))), 1e-6);
  const auto clone = std::dynamic_pointer_cast<LagSSMBlockImpl>(block->clone());
  delay->gain.detach().zero_();
  const at::Tensor state = std::get<1>(clone->forward(x.slice(1, 0, 8)));
  EXPECT_LT(error(std::get<0>(clone->step(x.select(1, 8), state)), y.select(1, 8)), 1e-6);
  EXPECT_TRUE(clone->named_parameters().contains("layer.gain"));
  EXPECT_TRUE(fails_with("must derive from lagssm::SequenceLayer",
                         [] { return LagSSMBlock(3, torch::nn::Linear(3, 3).ptr()); }));
}

// Hands its arguments on to another layer, as a wrapper of one's own would.
template <typename Inner>
struct Wrapper : torch::nn::Module, SequenceLayer {
  explicit Wrapper(Inner inner) : inner(std::move(inner)) {}
  TensorPair forward(const at::Tensor& u, const OptionalTensor& state,
                     const OptionalTensor& lengths, const OptionalTensor& timing,
                     const OptionalTensor& resets) override {
    seen = timing.value_or(at::Tensor());
    return inner->forward(u, state, lengths, timing, resets);
  }
  Inner inner;
  at::Tensor seen;
};

TEST(Layer, AStepGivesALayerOfOnesOwnItsTimingAsASequence) {
  const at::Tensor x = at::randn({2, 3});
  const at::Tensor timing = at::tensor({2, 5}, at::kLong);
  const auto expect_as_unwrapped = [&](auto layer) {
    const auto wrapper = std::make_shared<Wrapper<decltype(layer)>>(layer);
    LagSSMBlock block(3, wrapper);
    const at::Tensor state = std::get<1>(block->step(x, {}, timing));
    EXPECT_TRUE(wrapper->seen.equal(timing.unsqueeze(1)));
    EXPECT_TRUE(state.equal(std::get<1>(layer->step(block->norm(x), {}, timing))));
  };
  expect_as_unwrapped(LagSSMLayer(small_layer()));
  expect_as_unwrapped(TimeVaryingLayer(3));
}

TEST(Layer, ASingleSequenceNeedsNoBatch) {
  LagSSMStack stack(LagSSMStackOptions(small_layer(), 2));
  const at::Tensor x = at::randn({1, 9, 3});
  const at::Tensor steps = at::rand({1, 9});
  const auto [y, states] = stack->forward(x, {}, {}, steps);
  const auto [first, carried] =
      stack->forward(x[0].slice(0, 0, 8), {}, {}, steps[0].slice(0, 0, 8));
  const auto [last, ended] = stack->step(x[0][8], carried, steps[0][8]);
  EXPECT_LT(error(at::cat({first, last.unsqueeze(0)}), y[0]), 1e-5);
  EXPECT_LT(error(ended, states.squeeze(1)), 1e-5);
  LagSSMLayer both_ways(small_layer().bidirectional(true));
  EXPECT_TRUE(both_ways->states(x[0]).equal(both_ways->states(x).squeeze(1)));
  EXPECT_TRUE(fails_with("since u has no batch, state must have shape (channels, N)",
                         [&] { LagSSMLayer(small_layer())->forward(x[0], states[0]); }));
  EXPECT_TRUE(
      fails_with("with lengths", [&] { stack->forward(x[0], {}, at::ones({1}, at::kLong)); }));
}

TEST(Layer, ABlockCallsAReplacedSubmodule) {
  LagSSMBlock block(small_layer());
  block->mix =
      block->replace_module("mix", torch::nn::Linear(torch::nn::LinearOptions(3, 6).bias(false)));
  block->mix->weight.detach().zero_();
  const at::Tensor x = at::randn({2, 9, 3});
  EXPECT_TRUE(std::get<0>(block(x)).equal(x));
}

TEST(Buffers, ACastIsUndone) {
  for (const bool learn_dt : {false, true}) {
    LagSSMLayer layer(small_layer().learn_dt(learn_dt));
    const at::Tensor u = at::randn({2, 9, 3});
    const at::Tensor before = layer->states(u);
    for (const at::Tensor& buffer : layer->buffers()) buffer.set_data(buffer.to(at::kBFloat16));
    EXPECT_TRUE(layer->states(u).equal(before));
  }
}

TEST(Buffers, ANewDtHasOneMeaning) {
  const at::Tensor u = at::randn({2, 9, 3});
  const at::Tensor expected = LagSSMLayer(small_layer().dt({0.1, 0.4}))->encode(u);
  LagSSMLayer assigned(small_layer());
  LagSSMLayer edited(small_layer());
  assigned->dt = 2 * assigned->dt;
  edited->dt.mul_(2);
  for (LagSSMLayer& layer : std::array{assigned, edited}) {
    const auto clone = std::dynamic_pointer_cast<LagSSMLayerImpl>(layer->clone());
    EXPECT_LT(error(clone->encode(u), expected), 1e-6);
    EXPECT_LT(error(layer->encode(u), expected), 1e-6);
    EXPECT_LT(error(layer->encode(u, {}, {}, at::ones({2, 9})), expected), 1e-5);
  }
  edited->dt.neg_();
  EXPECT_TRUE(fails_with("dt must be positive", [&] { edited(u); }));
}

TEST(Buffers, AnEditedMatrixIsObeyedOrRefused) {
  LagSSMLayer layer(small_layer());
  layer->A.mul_(0.5);
  const at::Tensor u = at::randn({2, 9, 3});
  const at::Tensor expected = loop({{u, layer->A, layer->B}}, 6).state;
  EXPECT_LT(error(layer->encode(u), expected), 2e-5);
  EXPECT_LT(error(layer->frozen()->encode(u), expected), 2e-5);
  EXPECT_TRUE(fails_with("was edited", [&] { layer->encode(u, {}, {}, at::ones({2, 9})); }));
  EXPECT_TRUE(fails_with("was edited", [&] { layer->resampled(2); }));
}

TEST(Buffers, UnfilledOnesAreRefused) {
  LagSSMLayer layer(small_layer());
  for (const at::Tensor& buffer : layer->buffers()) buffer.set_data(at::zeros_like(buffer));
  const at::Tensor u = at::randn({2, 9, 3});
  EXPECT_TRUE(fails_with("reset_parameters", [&] { layer(u); }));
  layer->reset_parameters();
  EXPECT_TRUE(layer->encode(u).equal(LagSSMLayer(small_layer())->encode(u)));
}

TEST(Layer, CopiesKeepWhatIsFrozen) {
  LagSSMLayer layer(small_layer().learn_dt(true));
  layer->C.set_requires_grad(false);
  layer->log_dt.set_requires_grad(false);
  layer->eval();
  const auto copy = layer->resampled(2);
  EXPECT_FALSE(copy->C.requires_grad() || copy->log_dt.requires_grad() || copy->is_training());
  EXPECT_TRUE(copy->D.requires_grad());
}

TEST(Layer, LearnedBandsAreTheFixedOnesAndGetGradients) {
  for (const Memory& memory : {Memory(warps::Exponential(), bases::Legendre(3)),
                               Memory(warps::Window(1), bases::Legendre(3))}) {
    const Bands bands = spaced_bands(memory, 2, {Spacing::mel, 8000});
    auto options =
        LagSSMLayerOptions(3).memory(memory).hold(Hold::foh).dt(bands.dt).carrier(bands.carrier);
    const LagSSMLayer fixed(options);
    LagSSMLayer learner(options.learn_dt(true).learn_carrier(true));
    EXPECT_LT(error(std::get<0>(learner->matrices()), fixed->A), 1e-6);
    learner->outputs(at::randn({1, 20, 3})).sum().backward();
    EXPECT_TRUE(learner->log_dt.grad().all().item<bool>());
    EXPECT_TRUE(learner->carrier_shift.grad().all().item<bool>());
    EXPECT_EQ(learner->resampled(0.5)->C[2].count_nonzero().item<int64_t>(), 0);
  }
}

struct Even : TimeWarp {
  Array position(double time, const Array& moments) const override { return moments / time; }
  Array measure(double time, const Array& moments) const override { return moments * 0 + 1 / time; }
};

TEST(TimeVaryingLayer, NeverForgets) {
  TimeVaryingLayer fast(TimeVaryingLayerOptions(1).memory({warps::Scaled(), bases::Legendre(5)}));
  TimeVaryingLayer general(TimeVaryingLayerOptions(1).memory({Even(), bases::Legendre(5)}));
  const at::Tensor u = at::randn({1, 12, 1}, at::kDouble);
  const at::Tensor state = fast->encode(u.slice(1, 5), fast->encode(u.slice(1, 0, 5)), {},
                                        at::scalar_tensor(5, at::kLong));
  EXPECT_NEAR(state[0][0][0].item<double>(), u.mean().item<double>(), 1e-13);
  EXPECT_LT(error(general->encode(u), state), 1e-9);
}

}  // namespace
}  // namespace lagssm::testing
