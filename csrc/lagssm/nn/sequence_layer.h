#pragma once

#include "lagssm/ops/ops.h"

namespace lagssm {

/// What a LagSSMBlock asks of its layer. Derive a module from this too, to put it in a block.
class LAGSSM_API SequenceLayer {
 public:
  virtual ~SequenceLayer() = default;

  /// Outputs in the shape of `u`, (batch, length, channels), and a state, which may be undefined.
  /// The rest are the block's arguments, as they came. `timing` is `steps` or `start` for our own
  /// layers.
  virtual TensorPair forward(const at::Tensor& u, const OptionalTensor& state,
                             const OptionalTensor& lengths, const OptionalTensor& timing,
                             const OptionalTensor& resets) = 0;

  /// One sample, (batch, channels). By default `forward` gets it as a sequence of length 1, and so
  /// gets a `timing` or `resets` of (batch) as (batch, 1).
  virtual TensorPair step(const at::Tensor& u, const OptionalTensor& state,
                          const OptionalTensor& timing, const OptionalTensor& resets) {
    const auto as_sequence = [&](const OptionalTensor& values) {
      const bool is_by_row =
          values.has_value() && values->defined() && values->dim() == u.dim() - 1;
      return is_by_row ? values->unsqueeze(-1) : values;
    };
    const auto [y, last] =
        forward(u.unsqueeze(-2), state, {}, as_sequence(timing), as_sequence(resets));
    return {y.squeeze(-2), last};
  }
};

}  // namespace lagssm
