#pragma once

#include "lagssm/nn/stack.h"

namespace lagssm {

/// `LagSSMModelOptions(1, 1, LagSSMStackOptions(16, 4).kind(BlockKind::tanh))`
struct LagSSMModelOptions {
  LagSSMModelOptions(int64_t inputs, int64_t outputs, LagSSMStackOptions stack)
      : inputs_(inputs), outputs_(outputs), stack_(std::move(stack)) {}

  TORCH_ARG(int64_t, inputs);
  TORCH_ARG(int64_t, outputs);
  TORCH_ARG(LagSSMStackOptions, stack);
};

/// A linear encoder, a stack and a linear head: from (batch, length, inputs) to (batch, length,
/// outputs). It is called as the stack is, and its states are the stack's.
class LAGSSM_API LagSSMModelImpl : public torch::nn::Cloneable<LagSSMModelImpl> {
 public:
  explicit LagSSMModelImpl(LagSSMModelOptions options);
  LagSSMModelImpl(int64_t inputs, int64_t outputs, LagSSMStackOptions stack)
      : LagSSMModelImpl(LagSSMModelOptions(inputs, outputs, std::move(stack))) {}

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

  LagSSMModelOptions options;
  torch::nn::Linear encoder{nullptr};
  LagSSMStack stack{nullptr};
  torch::nn::Linear head{nullptr};

 protected:
  FORWARD_HAS_DEFAULT_ARGS({1, torch::nn::AnyValue(OptionalTensor())},
                           {2, torch::nn::AnyValue(OptionalTensor())},
                           {3, torch::nn::AnyValue(OptionalTensor())},
                           {4, torch::nn::AnyValue(OptionalTensor())})
};

TORCH_MODULE(LagSSMModel);

}  // namespace lagssm
