#pragma once

#include <torch/arg.h>

#include "lagssm/memory/bases.h"
#include "lagssm/memory/time_varying.h"
#include "lagssm/nn/memory_module.h"

namespace lagssm {

struct TimeVaryingLayerOptions {
  TimeVaryingLayerOptions(int64_t channels) : channels_(channels) {}

  TORCH_ARG(int64_t, channels);
  TORCH_ARG(TimeVaryingMemory, memory) = { warps::Scaled(), bases::Legendre(64) };
  TORCH_ARG(double, dt) = 1;
};

/// c[k] = A_k c[k-1] + B_k u[k], where sample k is held from time k dt to (k + 1) dt.
///
/// The default is the original HiPPO-LegS, on a fast kernel. recurrent_layer.h has its calls. Their
/// `timing` is `start`, which continues a stream from a state: how many samples that has seen, as
/// integers of shape () or (batch). At each of `resets` the count starts again.
class LAGSSM_API TimeVaryingLayerImpl : public detail::MemoryModule<TimeVaryingLayerImpl> {
 public:
  explicit TimeVaryingLayerImpl(TimeVaryingLayerOptions options);
  void reset() override;
  void reset_parameters();

  const TimeVaryingMemory& memory() const { return options.memory(); }

  TimeVaryingLayerOptions options;

 private:
  void choose_dynamics(ops::Call& call, const at::Tensor& u,
                       const OptionalTensor& start) const override;
  OptionalTensor timing_of_step(const OptionalTensor& start, const at::Tensor&) const override {
    return start;
  }
  detail::Buffers members() const override;
};

TORCH_MODULE(TimeVaryingLayer);

}  // namespace lagssm
