#pragma once

#include <torch/nn/modules/linear.h>
#include <torch/nn/modules/normalization.h>

#include "lagssm/nn/layer.h"

namespace lagssm {

/// x + GLU(mix(GELU(layer(norm(x))))). It takes the layer's options, and streams as it does.
class LagSSMBlockImpl : public torch::nn::Cloneable<LagSSMBlockImpl> {
 public:
  explicit LagSSMBlockImpl(LagSSMLayerOptions options);
  void reset() override;

  TensorPair forward(const at::Tensor& x, const OptionalTensor& state = {},
                     const OptionalTensor& lengths = {}, const OptionalTensor& steps = {});
  TensorPair step(const at::Tensor& x, const OptionalTensor& state = {},
                  const OptionalTensor& steps = {});

  LagSSMLayerOptions options;
  LagSSMLayer layer{nullptr};
  torch::nn::LayerNorm norm{nullptr};
  torch::nn::Linear mix{nullptr};

 private:
  at::Tensor added(const at::Tensor& x, const at::Tensor& y) const;
};

TORCH_MODULE(LagSSMBlock);

}  // namespace lagssm
