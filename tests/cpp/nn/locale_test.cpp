// No file or message depends on the program's locale.
#include <c10/util/tempfile.h>

#include <fstream>
#include <sstream>

#include "lagssm/lagssm.h"
#include "oracle.h"

namespace lagssm::testing {
namespace {

struct German : std::numpunct<char> {
  char do_decimal_point() const override { return ','; }
  char do_thousands_sep() const override { return '.'; }
  std::string do_grouping() const override { return "\3"; }
};

class Locale : public ::testing::Test {
 protected:
  static void speak_german() { std::locale::global({std::locale::classic(), new German}); }
  void TearDown() override { std::locale::global(std::locale::classic()); }

  static TimeVaryingLayer large_layer() {
    return TimeVaryingLayer(
        TimeVaryingLayerOptions(1).memory({warps::Scaled(), bases::Legendre(1024)}).dt(0.5));
  }

  const c10::TempFile file_ = c10::make_tempfile();
};

TEST_F(Locale, FilesCrossBetweenLocales) {
  const auto options = LagSSMLayerOptions(512).memory({warps::Exponential(), bases::Legendre(2)});
  LagSSMBlock saved(options);
  LagSSMBlock loaded(options);
  const at::Tensor signature = large_layer()->signature;
  save_checkpoint(*saved, file_.name);
  speak_german();
  load_checkpoint(*loaded, file_.name);
  EXPECT_TRUE(loaded->mix->weight.equal(saved->mix->weight));
  EXPECT_TRUE(large_layer()->signature.equal(signature));

  NamedTensors extras;
  for (int i = 0; i < 1001; ++i) extras[std::to_string(i)] = at::full({}, i);
  save_checkpoint(*saved, file_.name, extras);
  std::ifstream file(file_.name, std::ios::binary);
  EXPECT_NE(std::string(std::istreambuf_iterator<char>(file), {}).find("data/1000"),
            std::string::npos);
  TearDown();
  EXPECT_EQ(load_checkpoint(*loaded, file_.name).size(), extras.size());
}

TEST_F(Locale, FilesThatOneReachedStillLoad) {
  for (const std::string name : {"german.checkpoint.pt", "german.many.checkpoint.pt"}) {
    TimeVaryingLayer layer = large_layer();
    const NamedTensors extras = load_checkpoint(*layer, LAGSSM_FIXTURES "/6af8a06/" + name);
    EXPECT_TRUE(layer->C[0].equal(at::arange(1024, at::kFloat)));
    EXPECT_TRUE(layer->signature.equal(large_layer()->signature));
    for (const auto& [key, value] : extras) EXPECT_EQ(value.item<int>(), std::stoi(key));
    speak_german();
  }
}

struct Hyperbolic : Warp {
  Array position(const Array& ages) const override { return 1 / (1 + ages / 0.25); }
  Array measure(const Array& ages) const override { return position(ages).square() / 0.25; }
  std::string name() const override { return "Hyperbolic"; }
};

TEST_F(Locale, ACustomWarpsHalfLifeHasAPoint) {
  speak_german();
  EXPECT_EQ(Hyperbolic().describe(), "Hyperbolic(half_life=0.25)");
}

TEST_F(Locale, OnlyTheSameNumbersAreTheSameSignature) {
  const auto loads = [&](const auto& layer, const std::string& ours, const std::string& theirs) {
    const at::Tensor own = layer->signature.clone();
    std::string bytes(static_cast<const char*>(own.const_data_ptr()), own.nbytes());
    bytes.replace(bytes.rfind(ours), ours.size(), theirs);
    torch::nn::Module saved;
    for (const auto& each : layer->named_parameters()) saved.register_buffer(each.key(), *each);
    for (const auto& each : layer->named_buffers()) {
      const at::Tensor signature = at::tensor(std::vector<uint8_t>(bytes.begin(), bytes.end()));
      saved.register_buffer(each.key(), each.key() == "signature" ? signature : *each);
    }
    save_checkpoint(saved, file_.name);
    return !fails_with("another memory", [&] { load_checkpoint(*layer.ptr(), file_.name); });
  };
  const LagSSMLayer custom(LagSSMLayerOptions(1).memory({Hyperbolic(), bases::Legendre(2)}));
  EXPECT_TRUE(loads(custom, "0.25", "0,25"));
  const auto with_dt = [](double dt) {
    return TimeVaryingLayer(TimeVaryingLayerOptions(1).dt(dt));
  };
  EXPECT_TRUE(loads(with_dt(1500), "1500", "1.500"));
  EXPECT_TRUE(loads(with_dt(1500.5), "1500.5", "1,500.5"));
  EXPECT_FALSE(loads(with_dt(15), "15", "1.5"));
  EXPECT_FALSE(loads(with_dt(15), "15", "1,5"));
}

TEST_F(Locale, MessagesKeepTheirNumbers) {
  speak_german();
  LagSSMLayer layer(LagSSMLayerOptions(2000).memory({warps::Exponential(), bases::Legendre(2)}));
  EXPECT_TRUE(fails_with("channels = 2000", [&] { layer(at::zeros({1, 1500, 1})); }));
  EXPECT_TRUE(fails_with("got [1, 1500, 1]", [&] { layer(at::zeros({1, 1500, 1})); }));
  EXPECT_TRUE(fails_with("got -0.5", [&] {
    layer(at::zeros({1, 1, 2000}), std::nullopt, std::nullopt, at::full({1, 1}, -0.5));
  }));
  EXPECT_TRUE(fails_with("from 1 to 1024, got 5000", [] { return bases::Legendre(5000); }));
  std::ostringstream printed;
  layer->pretty_print(printed);
  EXPECT_TRUE(printed.str().starts_with("lagssm::LagSSMLayer(2000,"));
}

}  // namespace
}  // namespace lagssm::testing
