#pragma once

#include <torch/nn/modules/container/modulelist.h>

#include "lagssm/nn/block.h"

namespace lagssm {

/// `LagSSMStackOptions(128, 4).dropout(0.1)`, or with any options of a layer in place of 128.
struct LagSSMStackOptions {
  LagSSMStackOptions(LagSSMLayerOptions layer, int64_t depth)
      : layer_(std::move(layer)), depth_(depth) {}

  TORCH_ARG(LagSSMLayerOptions, layer);
  TORCH_ARG(int64_t, depth);
  TORCH_ARG(double, dropout) = 0;
  TORCH_ARG(BlockKind, kind) = BlockKind::gated;
  TORCH_ARG(bool, adaptive) = false;
};

/// Blocks in a row. Its states are theirs, stacked: (depth, batch, channels, N).
class LAGSSM_API LagSSMStackImpl : public torch::nn::Cloneable<LagSSMStackImpl> {
 public:
  explicit LagSSMStackImpl(LagSSMStackOptions options);
  LagSSMStackImpl(int64_t channels, int64_t depth)
      : LagSSMStackImpl(LagSSMStackOptions(channels, depth)) {}

  void reset() override;

  TensorPair forward(const at::Tensor& x, const OptionalTensor& states = {},
                     const OptionalTensor& lengths = {}, const OptionalTensor& steps = {},
                     const OptionalTensor& resets = {});

  /// The outputs alone, as Python's `return_state=False`: the fastest call.
  at::Tensor outputs(const at::Tensor& x, const OptionalTensor& states = {},
                     const OptionalTensor& lengths = {}, const OptionalTensor& steps = {},
                     const OptionalTensor& resets = {});

  TensorPair step(const at::Tensor& x, const OptionalTensor& states = {},
                  const OptionalTensor& steps = {}, const OptionalTensor& resets = {});

  LagSSMStackOptions options;
  torch::nn::ModuleList blocks{nullptr};

 protected:
  FORWARD_HAS_DEFAULT_ARGS({1, torch::nn::AnyValue(OptionalTensor())},
                           {2, torch::nn::AnyValue(OptionalTensor())},
                           {3, torch::nn::AnyValue(OptionalTensor())},
                           {4, torch::nn::AnyValue(OptionalTensor())})
};

TORCH_MODULE(LagSSMStack);

}  // namespace lagssm
