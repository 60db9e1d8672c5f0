// A model that is no LagSSMModel, made ready for an audio callback: its blocks hear a sound's
// level, and set its gain. Version 0.1.0 of examples/effect.py wrote checkpoints of it.
#pragma once

#include <torch/nn/modules/container/modulelist.h>

#include <cmath>

#include "filter.h"
#include "lagssm/lagssm.h"

/// Python's modules under Python's names, to load its checkpoint into.
struct GainWeights : torch::nn::Module {
  GainWeights(const std::filesystem::path& checkpoint, int64_t depth) {
    const lagssm::LagSSMLayerOptions options =
        lagssm::read_layer_options(checkpoint, "blocks.0.layer");
    for (int64_t i = 0; i < depth; ++i) blocks->push_back(lagssm::LagSSMBlock(options));
    encoder = register_module("encoder", torch::nn::Linear(1, options.channels()));
    head = register_module("head", torch::nn::Linear(options.channels(), 1));
    lagssm::load_checkpoint(*this, checkpoint);
  }

  torch::nn::ModuleList blocks = register_module("blocks", torch::nn::ModuleList());
  torch::nn::Linear encoder{nullptr};
  torch::nn::Linear head{nullptr};
};

/// All its memory is allocated at construction. Each audio channel is a row of the stream.
class GainEffect {
 public:
  static constexpr int64_t kFrames = lagssm::run::kFrames;

  GainEffect(const GainWeights& weights, int64_t rows)
      : stream_(weights.blocks, rows),
        rows_(rows),
        width_(stream_.channels()),
        encoder_weight_(numbers(weights.encoder->weight)),
        encoder_bias_(numbers(weights.encoder->bias)),
        head_weight_(numbers(weights.head->weight)),
        head_bias_(weights.head->bias.item<float>()),
        hidden_(rows * kFrames * width_) {}

  /// Up to kFrames frames. A frame has one sample of each audio channel.
  void operator()(const float* in, float* sound, int64_t frames) noexcept {
    std::copy_n(in, frames * rows_, sound);
    each_sample(sound, frames, [&](const float& sample, float* x) {
      const float level = std::sqrt(std::abs(sample));
      for (int64_t h = 0; h < width_; ++h) x[h] = encoder_weight_[h] * level + encoder_bias_[h];
    });
    stream_.process(hidden_.data(), hidden_.data(), frames);
    each_sample(sound, frames, [&](float& sample, const float* x) {
      float score = head_bias_;
      for (int64_t h = 0; h < width_; ++h) score += head_weight_[h] * x[h];
      sample /= 1 + std::exp(-score);
    });
  }

 private:
  static std::vector<float> numbers(const at::Tensor& tensor) {
    return {tensor.const_data_ptr<float>(), tensor.const_data_ptr<float>() + tensor.numel()};
  }

  template <typename Body>
  void each_sample(float* sound, int64_t frames, const Body& body) {
    for (int64_t row = 0; row < rows_; ++row) {
      for (int64_t time = 0; time < frames; ++time)
        body(sound[time * rows_ + row], &hidden_[(row * frames + time) * width_]);
    }
  }

  lagssm::Stream stream_;
  int64_t rows_;
  int64_t width_;
  std::vector<float> encoder_weight_;
  std::vector<float> encoder_bias_;
  std::vector<float> head_weight_;
  float head_bias_;
  std::vector<float> hidden_;  // (rows, frames, width)
};
