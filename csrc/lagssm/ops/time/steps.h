// Time that passes unevenly: `steps`, and the clock of a time-varying warp. Python calls these as
// operators, so that it can be traced.
#pragma once

#include "lagssm/ops/call.h"

namespace lagssm::ops {

/// `steps` (batch, length), checked against `u`, in float64 and with zeros past each row's end.
at::Tensor checked_steps(const at::Tensor& steps, const at::Tensor& u,
                         const OptionalTensor& lengths);

/// Those steps as Dynamics::decays takes them: (batch, length, G).
at::Tensor decays_of(const at::Tensor& steps, const at::Tensor& u, const OptionalTensor& lengths,
                     const at::Tensor& dt, double rate);

/// (batch, length): how many samples precede each one, in a stream that has seen `start`.
at::Tensor sample_counts(const at::Tensor& u, const OptionalTensor& state,
                         const OptionalTensor& start);

/// The same counts, but starting from 0 again at each reset.
at::Tensor since_resets(const at::Tensor& counts, const at::Tensor& u, const at::Tensor& resets);

/// The decays that give the warp s / t: ln((k + 1) / k) after k samples.
at::Tensor scaled_decays(const at::Tensor& counts);

}  // namespace lagssm::ops
