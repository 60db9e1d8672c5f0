#include "lagssm/nn/time_varying_layer.h"

#include "lagssm/nn/buffers/keeper.h"
#include "lagssm/nn/routing.h"
#include "lagssm/ops/resets.h"
#include "lagssm/ops/time/timescales.h"

namespace lagssm {
namespace {

ops::Results run(const TimeVaryingLayerImpl& layer, ops::Request request, const at::Tensor& u,
                 const OptionalTensor& state, const OptionalTensor& lengths,
                 const OptionalTensor& start, const OptionalTensor& resets) {
  ops::Operands x = detail::operands_of(request, u, layer.C, layer.D, state, lengths, resets);
  at::Tensor counts = ops::sample_counts(u, state, start);
  if (x.resets.defined()) counts = ops::since_resets(counts, u, x.resets);
  if (!layer.memory().is_scaled_legendre())
    return detail::run_at_counts(layer.memory(), layer.options.dt(), x, counts, request);
  x.decays = ops::scaled_decays(counts);
  x.size = layer.memory().size();
  return ops::dispatch(x, request);
}

}  // namespace

TimeVaryingLayerImpl::TimeVaryingLayerImpl(TimeVaryingLayerOptions options)
    : options(std::move(options)) {
  TimeVaryingLayerImpl::reset();
}

void TimeVaryingLayerImpl::reset() {
  register_readout(options.channels(), memory().size());
  const auto keeper = std::make_shared<detail::BufferKeeper>(
      c10::str(memory().describe(), ", dt=", require_positive("dt", options.dt())));
  signature = register_buffers(*this, keeper, {}).signature;
}

detail::Buffers TimeVaryingLayerImpl::members() const { return {signature}; }

void TimeVaryingLayerImpl::reset_parameters() {
  C.detach().normal_();
  D.detach().normal_();
  refill_buffers({});
}

TensorPair TimeVaryingLayerImpl::forward(const at::Tensor& u, const OptionalTensor& state,
                                         const OptionalTensor& lengths, const OptionalTensor& start,
                                         const OptionalTensor& resets) {
  const ops::Results results = run(*this, ops::Request::outputs, u, state, lengths, start, resets);
  return {results.y, results.state};
}

at::Tensor TimeVaryingLayerImpl::outputs(const at::Tensor& u, const OptionalTensor& state,
                                         const OptionalTensor& lengths, const OptionalTensor& start,
                                         const OptionalTensor& resets) {
  return std::get<0>(forward(u, state, lengths, start, resets));
}

TensorPair TimeVaryingLayerImpl::step(const at::Tensor& u, const OptionalTensor& state,
                                      const OptionalTensor& start, const OptionalTensor& resets) {
  const at::Tensor sequence = detail::as_sequence(u, options.channels());
  const auto [y, last] =
      forward(sequence, state, {}, start, detail::as_sequence_of("resets", resets, u));
  return {y.squeeze(1), last};
}

at::Tensor TimeVaryingLayerImpl::states(const at::Tensor& u, const OptionalTensor& state,
                                        const OptionalTensor& lengths, const OptionalTensor& start,
                                        const OptionalTensor& resets) {
  return run(*this, ops::Request::all_states, u, state, lengths, start, resets).states;
}

at::Tensor TimeVaryingLayerImpl::encode(const at::Tensor& u, const OptionalTensor& state,
                                        const OptionalTensor& lengths, const OptionalTensor& start,
                                        const OptionalTensor& resets) {
  return run(*this, ops::Request::last_state, u, state, lengths, start, resets).state;
}

}  // namespace lagssm
