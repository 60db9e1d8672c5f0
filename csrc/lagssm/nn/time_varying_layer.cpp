#include "lagssm/nn/time_varying_layer.h"

#include "lagssm/nn/buffers/keeper.h"
#include "lagssm/nn/tensors.h"
#include "lagssm/ops/timescales.h"

namespace lagssm {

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

ops::Results TimeVaryingLayerImpl::run(ops::Request request, const at::Tensor& u,
                                       const OptionalTensor& state, const OptionalTensor& lengths,
                                       const OptionalTensor& start) const {
  ops::Operands x = operands(u, state, lengths, request);
  const at::Tensor counts = ops::sample_counts(u, state, start);
  if (memory().is_scaled_legendre()) {
    x.decays = ops::scaled_decays(counts);
    x.size = memory().size();
    return ops::dispatch(x, request);
  }
  const auto [distinct, choice] = at::_unique(counts, true, true);
  const auto [A, B] = ops::stack_systems(distinct, u.device(), [&](double count) {
    return to_tensors(memory().discretize(count * options.dt(), options.dt()));
  });
  x.A = A.unsqueeze(1);
  x.B = B.unsqueeze(1);
  return ops::run_in_stretches(x, choice, request);
}

TensorPair TimeVaryingLayerImpl::forward(const at::Tensor& u, const OptionalTensor& state,
                                         const OptionalTensor& lengths,
                                         const OptionalTensor& start) {
  const ops::Results results = run(ops::Request::outputs, u, state, lengths, start);
  return {results.y, results.state};
}

TensorPair TimeVaryingLayerImpl::step(const at::Tensor& u, const OptionalTensor& state,
                                      const OptionalTensor& start) {
  const auto [y, last] = forward(detail::as_sequence(u, options.channels()), state, {}, start);
  return {y.squeeze(1), last};
}

at::Tensor TimeVaryingLayerImpl::states(const at::Tensor& u, const OptionalTensor& state,
                                        const OptionalTensor& lengths,
                                        const OptionalTensor& start) {
  return run(ops::Request::all_states, u, state, lengths, start).states;
}

at::Tensor TimeVaryingLayerImpl::encode(const at::Tensor& u, const OptionalTensor& state,
                                        const OptionalTensor& lengths,
                                        const OptionalTensor& start) {
  return run(ops::Request::last_state, u, state, lengths, start).state;
}

}  // namespace lagssm
