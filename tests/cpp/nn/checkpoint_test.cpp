#include <torch/serialize.h>
#include <unistd.h>

#include <fstream>

#include "lagssm/lagssm.h"
#include "oracle.h"

namespace lagssm::testing {
namespace {

LagSSMLayerOptions fixture_options() {
  return LagSSMLayerOptions(2).memory({warps::Window(2), bases::Legendre(3)}).hold(Hold::foh);
}

class Checkpoint : public ::testing::Test {
 protected:
  void TearDown() override { std::filesystem::remove(path_); }
  const std::filesystem::path path_ = c10::str(::testing::TempDir(), "lagssm-", getpid(), ".pt");
};

TEST_F(Checkpoint, OpensTheFirstFormat) {
  LagSSMBlock block(fixture_options());
  const NamedTensors extras = load_checkpoint(*block, LAGSSM_FIXTURES "/format-1.pt");
  EXPECT_LT(error(std::get<0>(block(extras.at("u"))), extras.at("y")), 1e-5);
}

TEST_F(Checkpoint, SaysWhichLayerToBuild) {
  const std::string folder = LAGSSM_FIXTURES "/0.1.0/";
  const auto expect_as_released = [&](auto model, const std::string& file,
                                      const std::string& name) {
    load_checkpoint(*model, folder + file);
    const NamedTensors saved = read_extras(folder + name + ".checkpoint.pt");
    EXPECT_LT(error(std::get<0>(model(saved.at("u"))), saved.at("y")), 1e-6) << file;
  };
  for (const std::string name : {"fixed", "learned"}) {
    const std::string file = name + ".checkpoint.pt";
    expect_as_released(LagSSMLayer(read_layer_options(folder + file)), file, name);
  }
  for (const std::string file : {"block.checkpoint.pt", "block.wrapped.pt"})
    expect_as_released(LagSSMBlock(read_layer_options(folder + file, "layer")), file, "block");
  EXPECT_TRUE(fails_with("no LagSSMLayer named 'mix'", [&] {
    return read_layer_options(folder + "block.checkpoint.pt", "mix");
  }));
  EXPECT_TRUE(
      fails_with("garbled", [&] { return read_layer_options(folder + "fixed.averaged.pt"); }));
}

TEST_F(Checkpoint, OpensEveryReleasedFile) {
  const auto legs = LagSSMLayerOptions(2).memory({warps::Exponential(), bases::Legendre(3)});
  const std::string folder = LAGSSM_FIXTURES "/0.1.0/";
  const auto expect_as_released = [&](auto model, const std::string& name) {
    const NamedTensors saved = read_extras(folder + name + ".checkpoint.pt");
    EXPECT_LT(error(std::get<0>(model(saved.at("u"))), saved.at("y")), 1e-6) << name;
  };
  const auto loaded = [&](auto model, const std::string& file) {
    load_checkpoint(*model, folder + file);
    return model;
  };
  for (const std::string kind : {".checkpoint.pt", ".averaged.pt"}) {
    expect_as_released(loaded(LagSSMLayer(fixture_options()), "fixed" + kind), "fixed");
    expect_as_released(
        loaded(LagSSMLayer(LagSSMLayerOptions(legs).learn_dt(true)), "learned" + kind), "learned");
    const auto scaled = TimeVaryingLayerOptions(2).memory({warps::Scaled(), bases::Legendre(3)});
    expect_as_released(loaded(TimeVaryingLayer(scaled), "time-varying" + kind), "time-varying");
    expect_as_released(loaded(LagSSMBlock(legs), "block" + kind), "block");
  }
  expect_as_released(loaded(LagSSMBlock(legs), "block.wrapped.pt"), "block");
  LagSSMBlock block(legs);
  torch::load(block, folder + "block.archive.pt");
  expect_as_released(block, "block");
}

TEST_F(Checkpoint, OpensAReleasedStack) {
  const std::string file = LAGSSM_FIXTURES "/6af8a06/stack.checkpoint.pt";
  const LagSSMStackOptions options(read_layer_options(file, "blocks.0.layer"), 2);
  LagSSMStack from_checkpoint(options);
  LagSSMStack from_archive(options);
  const NamedTensors saved = load_checkpoint(*from_checkpoint, file);
  torch::load(from_archive, LAGSSM_FIXTURES "/6af8a06/stack.archive.pt");
  for (LagSSMStack stack : {from_checkpoint, from_archive})
    EXPECT_LT(error(std::get<0>(stack(saved.at("u"))), saved.at("y")), 1e-6);
}

TEST_F(Checkpoint, SavesMendedBuffers) {
  LagSSMLayer saved(fixture_options());
  LagSSMLayer loaded(fixture_options());
  const at::Tensor exact = saved->A.clone();
  saved->signature.sub_(1);
  saved->A.set_data(saved->A.to(at::kBFloat16));
  save_checkpoint(*saved, path_);
  load_checkpoint(*loaded, path_);
  EXPECT_TRUE(loaded->A.equal(exact));

  saved->dt = at::tensor({0.2, 0.4}, at::kDouble);
  torch::save(saved, path_.string());
  torch::load(loaded, path_.string());
  EXPECT_TRUE(loaded->A.equal(LagSSMLayer(fixture_options().dt({0.2, 0.4}))->A));
  EXPECT_TRUE(loaded->dt.equal(saved->dt));
}

TEST_F(Checkpoint, RefusesAnotherMemoryByName) {
  LagSSMLayer saved(fixture_options());
  LagSSMLayer other(fixture_options().memory({warps::Exponential(), bases::Legendre(3)}));
  const at::Tensor before = other->C.clone();
  const std::string both =
      "Window(length=2) + Legendre(3), hold=foh', but this layer has 'lagssm format 1: Exponential";
  save_checkpoint(*saved, path_);
  EXPECT_TRUE(fails_with(both, [&] { load_checkpoint(*other, path_); }));
  torch::save(saved, path_.string());
  EXPECT_TRUE(fails_with(both, [&] { torch::load(other, path_.string()); }));
  EXPECT_TRUE(other->C.equal(before));

  LagSSMLayer same(fixture_options());
  torch::load(same, path_.string());
  EXPECT_TRUE(same->C.equal(saved->C));
}

TEST_F(Checkpoint, DamageIsRefusedOrHarmless) {
  LagSSMLayer saved(fixture_options());
  LagSSMLayer target(fixture_options());
  save_checkpoint(*saved, path_);
  std::ifstream file(path_, std::ios::binary);
  const std::string bytes(std::istreambuf_iterator<char>(file), {});
  int refusals = 0;
  for (size_t i = 0; i < bytes.size(); i += 3) {
    std::string damaged = bytes;
    damaged[i] = static_cast<char>(damaged[i] ^ (1 << i % 8));
    std::ofstream(path_, std::ios::binary) << damaged;
    target->C.detach().zero_();
    try {
      load_checkpoint(*target, path_);
      EXPECT_TRUE(target->C.equal(saved->C) && target->A.equal(saved->A)) << "byte " << i;
    } catch (const c10::Error&) {
      ++refusals;
      EXPECT_FALSE(target->C.any().item<bool>());
    }
  }
  EXPECT_GT(refusals, 100);
}

}  // namespace
}  // namespace lagssm::testing
