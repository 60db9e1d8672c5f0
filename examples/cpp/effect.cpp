// Runs a WAV file through a checkpoint of `lagssm capture`, with LibTorch. To run that model
// without LibTorch, at any sample rate, or with knobs, use the runtime: see docs/amps.md.
//
//   effect CHECKPOINT IN.wav OUT.wav
#include <iostream>

#include "filter.h"
#include "lagssm/lagssm.h"

namespace {

using lagssm::run::Callback;

// Each audio channel has a stream of its own.
Callback model_in(const char* checkpoint, int64_t depth, int64_t channels) {
  const auto layer = [&](int64_t block) {
    return lagssm::read_layer_options(checkpoint,
                                      "stack.blocks." + std::to_string(block) + ".layer");
  };
  const auto kind = lagssm::BlockKind::tanh;
  lagssm::LagSSMModel model(1, 1, lagssm::LagSSMStackOptions(layer(0), 1).kind(kind));
  for (int64_t block = 1; block < depth; ++block)  // those that ring have another memory
    model->stack->blocks->push_back(lagssm::LagSSMBlock(layer(block), 0, kind));
  lagssm::load_checkpoint(*model, checkpoint);
  lagssm::Stream stream(model);
  stream.settle();
  return [channels, streams = std::vector(channels, stream)](const float* in, float* out,
                                                             int64_t frames) mutable {
    std::array<float, lagssm::run::kFrames> own{};
    for (int64_t channel = 0; channel < channels; ++channel) {
      for (int64_t t = 0; t < frames; ++t) own.at(t) = in[t * channels + channel];
      streams[channel].process(own.data(), own.data(), frames);
      for (int64_t t = 0; t < frames; ++t) out[t * channels + channel] = own.at(t);
    }
  };
}

}  // namespace

int main(int argc, char** argv) try {
  TORCH_CHECK(argc == 4, "usage: effect CHECKPOINT IN.wav OUT.wav");
  const lagssm::NamedTensors extras = lagssm::read_extras(argv[1]);
  TORCH_CHECK(extras.contains("rate") && extras.contains("depth") && extras.contains("tanh"),
              argv[1], " was not written by examples/effect.py of version 0.2.0 or later");
  lagssm::run::check_output(argv[3], argv[1], argv[2]);
  lagssm::run::WavReader in(argv[2]);
  const auto rate = extras.at("rate").item<int64_t>();
  TORCH_CHECK(in.rate() == rate, argv[2], " has ", in.rate(), " Hz, but the model was trained at ",
              rate, " Hz");
  const auto depth = extras.at("depth").item<int64_t>();
  lagssm::run::filter(in, argv[3], in.channels(), model_in(argv[1], depth, in.channels()));
  return 0;
} catch (const c10::Error& error) {
  std::cerr << error.what_without_backtrace() << '\n';
  return 1;
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
