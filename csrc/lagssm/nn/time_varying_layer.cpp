#include "lagssm/nn/time_varying_layer.h"

#include "lagssm/nn/buffers/keeper.h"
#include "lagssm/nn/choices.h"
#include "lagssm/nn/inputs.h"
#include "lagssm/ops/time/steps.h"

namespace lagssm {
namespace {

ops::Results run(const TimeVaryingLayerImpl& layer, ops::Request request,
                 const detail::Inputs& given) {
  ops::Call call = detail::call_on(request, given, layer.C, layer.D);
  layer.settle();
  at::Tensor counts = ops::sample_counts(call.u, given.state, given.timing);
  if (call.resets.defined()) counts = ops::since_resets(counts, call.u, call.resets);
  if (layer.memory().is_scaled_legendre()) {
    call.dynamics = ops::Dynamics::decays;
    call.decays = ops::scaled_decays(counts);
    call.size = layer.memory().size();
  } else {
    call.dynamics = ops::Dynamics::choices;
    std::tie(call.A, call.B, call.choice) =
        detail::choices_at_counts(layer.memory(), layer.options.dt(), counts);
  }
  return detail::run_for(given.u, call);
}

}  // namespace

TimeVaryingLayerImpl::TimeVaryingLayerImpl(TimeVaryingLayerOptions options)
    : options(std::move(options)) {
  TimeVaryingLayerImpl::reset();
}

void TimeVaryingLayerImpl::reset() {
  register_readout(options.channels(), memory().size());
  std::array<char, 32> dt{};  // in six digits, as Python's format "g" writes it
  std::to_chars(dt.data(), &dt.back(), require_positive("dt", options.dt()),
                std::chars_format::general, 6);
  const auto keeper =
      std::make_shared<detail::BufferKeeper>(text(memory().describe(), ", dt=", dt.data()));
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
  const ops::Results results = run(*this, ops::Request::ssm, {u, state, lengths, start, resets});
  return {results.y, results.state};
}

at::Tensor TimeVaryingLayerImpl::outputs(const at::Tensor& u, const OptionalTensor& state,
                                         const OptionalTensor& lengths, const OptionalTensor& start,
                                         const OptionalTensor& resets) {
  return run(*this, ops::Request::outputs, {u, state, lengths, start, resets}).y;
}

TensorPair TimeVaryingLayerImpl::step(const at::Tensor& u, const OptionalTensor& state,
                                      const OptionalTensor& start, const OptionalTensor& resets) {
  const at::Tensor sequence = detail::as_sequence(u, options.channels());
  const auto [y, last] =
      forward(sequence, state, {}, start, detail::as_sequence_of("resets", resets, u));
  return {y.squeeze(-2), last};
}

at::Tensor TimeVaryingLayerImpl::states(const at::Tensor& u, const OptionalTensor& state,
                                        const OptionalTensor& lengths, const OptionalTensor& start,
                                        const OptionalTensor& resets) {
  return run(*this, ops::Request::states, {u, state, lengths, start, resets}).states;
}

at::Tensor TimeVaryingLayerImpl::encode(const at::Tensor& u, const OptionalTensor& state,
                                        const OptionalTensor& lengths, const OptionalTensor& start,
                                        const OptionalTensor& resets) {
  return run(*this, ops::Request::encode, {u, state, lengths, start, resets}).state;
}

}  // namespace lagssm
