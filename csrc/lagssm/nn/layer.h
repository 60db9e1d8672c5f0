#pragma once

#include <torch/arg.h>

#include "lagssm/memory/carriers.h"
#include "lagssm/nn/memory_module.h"

namespace lagssm {

/// `LagSSMLayerOptions(128).memory({warps::Window(1), bases::Fourier(33)}).hold(Hold::foh)`
struct LagSSMLayerOptions {
  LagSSMLayerOptions(int64_t channels) : channels_(channels) {}

  TORCH_ARG(int64_t, channels);
  TORCH_ARG(Memory, memory) = { warps::Exponential(), bases::Legendre(64) };
  /// G <= channels steps; channel h uses entry h G / channels. Empty: up to 16, from 1e-3 to 1e-1.
  TORCH_ARG(std::vector<double>, dt);
  TORCH_ARG(Hold, hold) = Hold::zoh;
  TORCH_ARG(bool, learn_dt) = false;
  /// Adds a pass from each row's end to its start. Returned states then have a leading 2.
  TORCH_ARG(bool, bidirectional) = false;
  /// Moves the memory to these frequencies, from 0 to 0.5 cycles a sample: one for each of `dt`, or
  /// one for all. The state doubles. `spaced_bands` gives both lists.
  TORCH_ARG(std::vector<double>, carrier);
  TORCH_ARG(bool, learn_carrier) = false;
};

/// c[k] = A c[k-1] + B u[k] and y[k] = C . c[k] + D u[k], for each channel.
///
/// recurrent_layer.h has its calls: `forward`, `outputs`, `step`, `states` and `encode`. Their
/// `timing` is `steps` (batch, length), which multiplies dt sample by sample.
class LAGSSM_API LagSSMLayerImpl : public detail::MemoryModule<LagSSMLayerImpl> {
 public:
  explicit LagSSMLayerImpl(LagSSMLayerOptions options);
  void reset() override;
  void reset_parameters();
  void pretty_print(std::ostream& stream) const override;

  /// The impulse response, (channels, length), with D at lag 0.
  at::Tensor kernel(int64_t length);

  /// The gain and phase at K frequencies, in cycles a sample: (channels, K), complex.
  at::Tensor frequency_response(const at::Tensor& frequencies) const;

  /// A copy for data sampled `factor` times as often. A channel whose carrier would pass 0.5 keeps
  /// only its D.
  std::shared_ptr<LagSSMLayerImpl> resampled(double factor) const;

  /// A copy whose learned timescales and carriers are fixed buffers again.
  std::shared_ptr<LagSSMLayerImpl> frozen() const;

  const Memory& memory() const { return options.memory(); }

  /// The current dt, carriers, and A and B, whether fixed or learned.
  at::Tensor timescales() const;
  at::Tensor carriers() const;  ///< undefined if it has none
  TensorPair matrices() const;

  LagSSMLayerOptions options;
  at::Tensor A, B;                ///< float64 buffers, unless it learns dt or its carriers
  at::Tensor generator, impulse;  ///< in their place, if it does
  at::Tensor dt, log_dt;          ///< a float64 buffer, or with learn_dt the parameter
  at::Tensor carrier;             ///< a float64 buffer, unless it learns them
  at::Tensor initial_carrier, carrier_shift;  ///< with learn_carrier, a buffer and the parameter
  at::Tensor C_reverse;                       ///< (channels, N); defined only if bidirectional

 private:
  void choose_dynamics(ops::Call& call, const at::Tensor& u,
                       const OptionalTensor& given_steps) const override;
  OptionalTensor timing_of_step(const OptionalTensor& steps, const at::Tensor& u) const override;
  detail::Buffers members() const override;
  bool learns() const { return options.learn_dt() || options.learn_carrier(); }
  LAGSSM_LOCAL TensorPair shared_matrices() const;
  LAGSSM_LOCAL void draw_parameters();
  LAGSSM_LOCAL std::shared_ptr<LagSSMLayerImpl> copy_with(double factor, bool learns) const;
};

TORCH_MODULE(LagSSMLayer);

}  // namespace lagssm
