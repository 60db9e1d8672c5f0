#include "lagssm/nn/time_varying_layer.h"

#include "lagssm/nn/buffers/checker.h"
#include "lagssm/nn/choices.h"
#include "lagssm/ops/time/steps.h"

namespace lagssm {

TimeVaryingLayerImpl::TimeVaryingLayerImpl(TimeVaryingLayerOptions options)
    : options(std::move(options)) {
  TimeVaryingLayerImpl::reset();
}

void TimeVaryingLayerImpl::reset() {
  register_readout(options.channels(), memory().size());
  std::array<char, 32> dt{};  // in six digits, as Python's format "g" writes it
  std::to_chars(dt.data(), &dt.back(), require_positive("dt", options.dt()),
                std::chars_format::general, 6);
  const std::string description = text(memory().describe(), ", dt=", dt.data());
  signature = register_buffers(*this, std::make_shared<detail::BufferChecker>(
                                          description, detail::LayerForm(), std::vector<double>()))
                  .signature;
}

detail::Buffers TimeVaryingLayerImpl::members() const { return {signature}; }

void TimeVaryingLayerImpl::reset_parameters() {
  C.detach().normal_();
  D.detach().normal_();
  set_buffers(checker_->built({}));
}

void TimeVaryingLayerImpl::choose_dynamics(ops::Call& call, const at::Tensor&,
                                           const OptionalTensor& start) const {
  check_buffers();
  at::Tensor counts = ops::sample_counts(call.u, ops::or_none(call.state), start);
  if (call.resets.defined()) counts = ops::since_resets(counts, call.u, call.resets);
  if (memory().is_scaled_legendre()) {
    call.dynamics = ops::Dynamics::decays;
    call.decays = ops::scaled_decays(counts);
    call.size = memory().size();
  } else {
    call.dynamics = ops::Dynamics::choices;
    std::tie(call.A, call.B, call.choice) =
        detail::choices_at_counts(memory(), options.dt(), counts);
  }
}

}  // namespace lagssm
