#include <torch/nn/modules/container/modulelist.h>

#include <thread>

#include "lagssm/lagssm.h"
#include "oracle.h"

namespace lagssm::testing {
namespace {

LagSSMLayerOptions streamed_layer(int64_t channels) {
  return LagSSMLayerOptions(channels)
      .memory({warps::Exponential(), bases::Legendre(18)})
      .dt({0.004, 0.1});
}

// (1, length, channels) through `process`, in place, in pieces of 1 to 40 samples.
template <typename Sample>
at::Tensor processed(Stream& stream, const at::Tensor& u) {
  const at::Tensor y = u.to(c10::CppTypeToScalarType<Sample>::value, false, true);
  for (int64_t time = 0, size = 1; time < u.size(1); time += size, size = size * 7 % 41) {
    Sample* const piece = y.data_ptr<Sample>() + time * u.size(2);
    EXPECT_TRUE(stream.process(piece, piece, std::min(size, u.size(1) - time)));
  }
  return y;
}

TEST(Stream, IsTheRecurrence) {
  for (const Hold hold : {Hold::zoh, Hold::foh, Hold::dirac}) {
    const LagSSMLayer layer(streamed_layer(19).hold(hold));
    const at::Tensor u = at::randn({7, 75, 19});
    const ops::Results expected =
        loop({{u, layer->A, layer->B, layer->C, layer->D}}, layer->C.size(1));
    Stream stream(layer, 7);
    const at::Tensor first = stream(u.slice(1, 0, 37));
    const at::Tensor next = stream.step(u.select(1, 37)).unsqueeze(1);
    Stream restored(layer, 7);
    restored.set_state(stream.state());
    EXPECT_LT(error(at::cat({first, next, restored(u.slice(1, 38))}, 1), expected.y), 2e-5);
    EXPECT_LT(error(restored.state(), expected.state), 2e-5);
  }
}

TEST(Stream, OfBlocksIsOneLongCall) {
  const at::NoGradGuard no_grad;
  for (const at::ScalarType type : {at::kFloat, at::kDouble}) {
    std::vector<LagSSMBlock> blocks{LagSSMBlock(streamed_layer(5)),
                                    LagSSMBlock(streamed_layer(5).learn_dt(true))};
    for (LagSSMBlock& block : blocks) block->to(type);
    const at::Tensor x = at::randn({1, 300, 5}).to(type);
    const auto [y, last] = blocks[1](blocks[0]->outputs(x));
    Stream stream(blocks);
    EXPECT_LT(error(processed<float>(stream, x), y), 2e-5);
    stream.reset({0});
    EXPECT_LT(error(processed<double>(stream, x), y), type == at::kDouble ? 1e-11 : 2e-5);
    EXPECT_LT(error(stream.states()[1], last), 2e-5);
  }
}

TEST(Stream, OfAModelIsOneLongCallAndSettles) {
  const at::NoGradGuard no_grad;
  for (const auto& [kind, size] : {std::pair{BlockKind::tanh, 2}, {BlockKind::gated, 12}}) {
    const auto layer = LagSSMLayerOptions(19)
                           .memory({warps::Exponential(), bases::Legendre(size)})
                           .dt({0.05, 0.5});
    LagSSMModel model(2, 3, LagSSMStackOptions(layer, 2).kind(kind));
    const at::Tensor x = at::cat({at::zeros({7, 500, 2}), at::randn({7, 70, 2})}, 1);
    const auto [y, states] = model(x);
    Stream stream(model, 7);
    EXPECT_LT(error(stream(x), y), 2e-5);
    EXPECT_LT(error(stream.state(), states), 2e-5);
    stream.settle({6});
    EXPECT_LT(error(stream(x.slice(1, 500))[6], y[6].slice(0, 500)), 2e-5);
    stream.settle();
    EXPECT_LT(error(stream(x.slice(1, 500)), y.slice(1, 500)), 2e-5);
    EXPECT_FALSE(stream.process(y.data_ptr<float>(), y.data_ptr<float>(), 1));
  }
}

TEST(Stream, CopiesRunOnSeparateThreads) {
  const Stream original{LagSSMBlock(streamed_layer(16))};
  const at::Tensor x = at::randn({1, 500, 16});
  std::vector<at::Tensor> outputs(3);
  const auto run = [&](size_t i) {
    Stream own = original;
    outputs[i] = processed<float>(own, x);
  };
  std::thread other(run, 0);
  run(1);
  other.join();
  run(2);
  EXPECT_TRUE(outputs[0].equal(outputs[2]) && outputs[1].equal(outputs[2]));
}

struct DerivedLayer : LagSSMLayerImpl {
  using LagSSMLayerImpl::LagSSMLayerImpl;
};

TEST(Stream, RefusesMisuse) {
  const LagSSMBlock block(streamed_layer(3));
  EXPECT_TRUE(fails_with("cannot copy module", [] { return Stream(torch::nn::Linear(3, 3)); }));
  EXPECT_TRUE(fails_with("DerivedLayer", [] { return Stream(DerivedLayer(streamed_layer(3))); }));
  EXPECT_TRUE(fails_with("module.layer", [] {
    return Stream(LagSSMBlock(3, std::make_shared<DerivedLayer>(streamed_layer(3))));
  }));
  EXPECT_TRUE(fails_with("batch must be", [&] { return Stream(block, 0); }));

  Stream stream(torch::nn::ModuleList(block, block));
  EXPECT_TRUE(fails_with("channels = 3), got [1, 2, 4]", [&] { stream(at::ones({1, 2, 4})); }));
  EXPECT_TRUE(fails_with("u must", [&] { stream(at::Tensor()); }));
  EXPECT_TRUE(fails_with("call states()", [&] { stream.state(); }));
  EXPECT_TRUE(fails_with("rows must be", [&] { stream.reset({1}); }));
  std::array<float, 3> sample{};
  EXPECT_FALSE(stream.process(sample.data(), nullptr, 1));
  EXPECT_FALSE(stream.process(sample.data(), sample.data(), -1));
}

}  // namespace
}  // namespace lagssm::testing
