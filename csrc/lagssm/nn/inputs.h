// The shapes that the modules take, and their checks. Python has the same in _nn/inputs.py.
#pragma once

#include "lagssm/ops/call.h"

namespace lagssm::detail {

/// Throws unless u is (batch, length, channels), or one row with no batch and no `lengths`.
void check_sequence(const at::Tensor& u, int64_t channels, const OptionalTensor& lengths,
                    const char* noun = "channels");

/// The samples past each row's end. It checks the sequence first, as above.
class Padding {
 public:
  Padding(const at::Tensor& u, int64_t channels, const OptionalTensor& lengths,
          const char* noun = "channels");

  /// With zeros there. A NaN in the padding would otherwise reach the gradients of parameters.
  at::Tensor cleared(const at::Tensor& values) const;

 private:
  at::Tensor within_;
};

/// `values`, which may be absent, as a batch of one if `u` is a single row. They then have the
/// `dimensions` that `shape` names.
at::Tensor batched_like(const at::Tensor& u, const char* name, const OptionalTensor& values,
                        int64_t dimensions, const char* shape);

/// Runs the call. Its results have no batch if the user's `u` had none.
LAGSSM_API ops::Results run_for(const at::Tensor& u, const ops::Call& call);

/// One sample, (batch, channels) or (channels), as a sequence of length 1.
at::Tensor as_sequence(const at::Tensor& u, int64_t channels, const char* noun = "channels");

/// Likewise for a value that each row of that sample has, if it is present.
OptionalTensor as_sequence_of(const char* name, const OptionalTensor& values, const at::Tensor& u);

/// A stack's states, which may be absent, as one for each block.
std::vector<at::Tensor> states_by_block(const at::Tensor& states, int64_t depth,
                                        bool has_batch = true);

/// Throws for a bidirectional layer, which cannot do `action`.
void require_one_way(bool bidirectional, std::string_view action);

}  // namespace lagssm::detail
