#pragma once

#include <torch/nn/modules/linear.h>
#include <torch/nn/modules/normalization.h>

#include "lagssm/nn/layer.h"

namespace lagssm {

enum class BlockKind : uint8_t {
  gated,  ///< x + dropout(GLU(mix(GELU(layer(norm(x))))))
  tanh,   ///< x + dropout(mix(tanh(layer(x)))): cheaper, and it keeps the level of a sound
};

/// A residual block. It takes the layer's options, and streams as it does.
///
/// If it is `adaptive`, it gives its layer a step for each sample and channel: the exponential of
/// `step_map` of the layer's input. That needs Exponential + Legendre, with up to 8 functions.
class LAGSSM_API LagSSMBlockImpl : public torch::nn::Cloneable<LagSSMBlockImpl> {
 public:
  explicit LagSSMBlockImpl(LagSSMLayerOptions options, double dropout = 0,
                           BlockKind kind = BlockKind::gated, bool adaptive = false);

  /// Around any module that is also a SequenceLayer. `layer` then stays empty. To be cloned with
  /// the block, the module must be Cloneable.
  LagSSMBlockImpl(int64_t channels, std::shared_ptr<torch::nn::Module> sequence_layer,
                  double dropout = 0, BlockKind kind = BlockKind::gated);

  void reset() override;

  TensorPair forward(const at::Tensor& x, const OptionalTensor& state = {},
                     const OptionalTensor& lengths = {}, const OptionalTensor& steps = {},
                     const OptionalTensor& resets = {});

  /// The outputs alone, as Python's `return_state=False`: the fastest call.
  at::Tensor outputs(const at::Tensor& x, const OptionalTensor& state = {},
                     const OptionalTensor& lengths = {}, const OptionalTensor& steps = {},
                     const OptionalTensor& resets = {});

  TensorPair step(const at::Tensor& x, const OptionalTensor& state = {},
                  const OptionalTensor& steps = {}, const OptionalTensor& resets = {});

  LagSSMLayerOptions options;
  double dropout;  ///< the share that training drops
  BlockKind kind;
  bool adaptive = false;
  LagSSMLayer layer{nullptr};
  torch::nn::LayerNorm norm{nullptr};  ///< empty in a tanh block
  torch::nn::Linear mix{nullptr};
  torch::nn::Linear step_map{nullptr};  ///< empty unless it is adaptive; it starts at zero

 protected:
  FORWARD_HAS_DEFAULT_ARGS({1, torch::nn::AnyValue(OptionalTensor())},
                           {2, torch::nn::AnyValue(OptionalTensor())},
                           {3, torch::nn::AnyValue(OptionalTensor())},
                           {4, torch::nn::AnyValue(OptionalTensor())})

 private:
  LAGSSM_LOCAL void register_parts();
  LAGSSM_LOCAL SequenceLayer& inner();
  LAGSSM_LOCAL TensorPair run(const at::Tensor& x, const OptionalTensor& state,
                              const OptionalTensor& lengths, const OptionalTensor& steps,
                              const OptionalTensor& resets, bool return_state);
  LAGSSM_LOCAL at::Tensor normed(const at::Tensor& x);
  LAGSSM_LOCAL OptionalTensor steps_for(const at::Tensor& u, const OptionalTensor& given);
  LAGSSM_LOCAL at::Tensor added(const at::Tensor& x, const at::Tensor& y);

  std::shared_ptr<torch::nn::Module> given_;
};

TORCH_MODULE(LagSSMBlock);

}  // namespace lagssm
