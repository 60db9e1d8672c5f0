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
