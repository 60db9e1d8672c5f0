// The calls that both layers answer. Each builds an ops::Call, and the layer adds its dynamics.
#pragma once

#include "lagssm/nn/sequence_layer.h"

namespace lagssm::ops {
struct Call;
struct Results;
enum class Request : uint8_t;
}  // namespace lagssm::ops

namespace lagssm::detail {

/// Inputs are (batch, length, channels), with any strides, and states (batch, channels, N). Both
/// may lack the batch. `lengths` (batch) ends rows early. `resets` (batch, length), of bool, clears
/// the state before those samples. Each layer says what its `timing` is.
class LAGSSM_API RecurrentLayer : public SequenceLayer {
 public:
  /// The outputs, in the memory order of `u`, and the last state.
  TensorPair forward(const at::Tensor& u, const OptionalTensor& state = {},
                     const OptionalTensor& lengths = {}, const OptionalTensor& timing = {},
                     const OptionalTensor& resets = {}) override;

  /// The outputs alone, as Python's `return_state=False`: the fastest call.
  at::Tensor outputs(const at::Tensor& u, const OptionalTensor& state = {},
                     const OptionalTensor& lengths = {}, const OptionalTensor& timing = {},
                     const OptionalTensor& resets = {});

  /// One sample, (batch, channels). `timing` and `resets` are (batch).
  TensorPair step(const at::Tensor& u, const OptionalTensor& state = {},
                  const OptionalTensor& timing = {}, const OptionalTensor& resets = {}) override;

  /// Every state: (batch, length, channels, N).
  at::Tensor states(const at::Tensor& u, const OptionalTensor& state = {},
                    const OptionalTensor& lengths = {}, const OptionalTensor& timing = {},
                    const OptionalTensor& resets = {});

  /// The last state alone.
  at::Tensor encode(const at::Tensor& u, const OptionalTensor& state = {},
                    const OptionalTensor& lengths = {}, const OptionalTensor& timing = {},
                    const OptionalTensor& resets = {});

  at::Tensor C;  ///< (channels, N)
  at::Tensor D;  ///< (channels)

 private:
  /// Completes a call on the user's `u`, which has become a batch in the call.
  virtual void choose_dynamics(ops::Call& call, const at::Tensor& u,
                               const OptionalTensor& timing) const = 0;

  /// The `timing` of the one sample `u`, as `forward` takes it.
  virtual OptionalTensor timing_of_step(const OptionalTensor& timing,
                                        const at::Tensor& u) const = 0;

  LAGSSM_LOCAL ops::Results run(ops::Request request, const at::Tensor& u,
                                const OptionalTensor& state, const OptionalTensor& lengths,
                                const OptionalTensor& timing, const OptionalTensor& resets) const;
};

}  // namespace lagssm::detail
