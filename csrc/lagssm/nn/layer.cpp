#include "lagssm/nn/layer.h"

#include "lagssm/nn/buffers/checker.h"
#include "lagssm/nn/choices.h"
#include "lagssm/nn/inputs.h"
#include "lagssm/ops/checks.h"
#include "lagssm/ops/keys.h"
#include "lagssm/ops/support/devices.h"
#include "lagssm/ops/support/indices.h"
#include "lagssm/ops/time/frequency_response.h"
#include "lagssm/ops/time/steps.h"

namespace lagssm {
namespace {

std::vector<double> initial_dt(const LagSSMLayerOptions& options) {
  const auto& given = options.dt();
  if (given.empty() && options.carrier().size() <= 1) {
    const int64_t groups = std::min<int64_t>(options.channels(), 16);
    return ops::to_numbers(at::logspace(-3, -1, groups, 10, at::kDouble));
  }
  LAGSSM_CHECK(std::ssize(given) <= options.channels(),
               "dt must have from 1 to channels = ", options.channels(), " values, got ",
               given.size());
  for (const double value : given) require_positive("dt", value);
  return given;
}

Bands initial_bands(const LagSSMLayerOptions& options) {
  LAGSSM_CHECK(!options.learn_carrier() || !options.carrier().empty(),
               "learn_carrier needs a carrier to start from, got none");
  const Bands given{initial_dt(options), options.carrier()};
  return given.carrier.empty() ? given : paired_bands(options.memory(), options.channels(), given);
}

// The numbers of the buffers dt and carrier.
std::vector<double> initial_timing(const LagSSMLayerOptions& options) {
  auto [timing, carrier] = initial_bands(options);
  if (options.learn_dt()) timing.clear();
  timing.insert(timing.end(), carrier.begin(), carrier.end());
  return timing;
}

}  // namespace

LagSSMLayerImpl::LagSSMLayerImpl(LagSSMLayerOptions options) : options(std::move(options)) {
  LagSSMLayerImpl::reset();
}

void LagSSMLayerImpl::reset() {
  const detail::LayerForm form(memory(), options.hold(), options.learn_dt(),
                               !options.carrier().empty(), options.learn_carrier());
  register_readout(options.channels(), memory().state_size(options.hold(), form.has_carrier));
  const auto for_each_band = [&](const char* name) {
    return register_parameter(name, at::empty({std::ssize(initial_bands(options).dt)},
                                              at::promote_types(C.scalar_type(), at::kFloat)));
  };
  if (form.learns_dt) log_dt = for_each_band("log_dt");
  if (form.learns_carrier) carrier_shift = for_each_band("carrier_shift");
  if (options.bidirectional()) C_reverse = register_parameter("C_reverse", at::empty_like(C));
  const detail::Buffers buffers = register_buffers(
      *this, std::make_shared<detail::BufferChecker>(memory(), form, initial_timing(options)));
  signature = buffers.signature;
  (form.learns() ? generator : A) = buffers.A;
  (form.learns() ? impulse : B) = buffers.B;
  dt = buffers.dt;
  (form.learns_carrier ? initial_carrier : carrier) = buffers.carrier;
  draw_parameters();
}

void LagSSMLayerImpl::reset_parameters() {
  draw_parameters();
  set_buffers(checker_->built(initial_timing(options)));
}

void LagSSMLayerImpl::draw_parameters() {
  const at::NoGradGuard no_grad;
  const at::Tensor steps = at::tensor(initial_bands(options).dt, at::kDouble);
  C.normal_();
  D.normal_();
  if (options.bidirectional()) C_reverse.normal_();
  if (options.hold() == Hold::dirac) {  // impulses add up to a state of order 1 / dt
    const at::Tensor group = ops::group_of_channels(C.size(0), steps.size(0), at::kCPU);
    const at::Tensor scales = steps.index_select(0, group).unsqueeze(1).to(C.options());
    C.mul_(scales);
    if (options.bidirectional()) C_reverse.mul_(scales);
  }
  if (options.learn_dt()) log_dt.copy_(steps.log());
  if (options.learn_carrier()) carrier_shift.zero_();
}

detail::Buffers LagSSMLayerImpl::members() const {
  return {signature, learns() ? generator : A, learns() ? impulse : B, dt,
          options.learn_carrier() ? initial_carrier : carrier};
}

void LagSSMLayerImpl::pretty_print(std::ostream& stream) const {
  stream << text("lagssm::LagSSMLayer(", options.channels(), ", ", memory().describe(),
                 ", hold=", hold_name(options.hold()),
                 options.carrier().empty() ? "" : ", on carriers",
                 options.bidirectional() ? ", bidirectional)" : ")");
}

at::Tensor LagSSMLayerImpl::timescales() const {
  check_buffers();
  return options.learn_dt() ? ops::to_precise(detail::unrounded("log_dt", log_dt)).exp() : dt;
}

at::Tensor LagSSMLayerImpl::carriers() const {
  check_buffers();
  return options.learn_carrier()
             ? ops::shifted_carriers(
                   initial_carrier, detail::unrounded("carrier_shift", carrier_shift), timescales())
             : carrier;
}

// Those of a layer that learns may belong to the cache.
TensorPair LagSSMLayerImpl::shared_matrices() const {
  check_buffers();
  if (!learns()) return {A, B};
  if (!memory().is_exact()) require_unedited("learning");
  const ops::MemoryKey& key = checker_->form.key;
  return ops::learned_matrices(generator, impulse, timescales(), ops::or_none(carriers()),
                               hold_name(options.hold()), key.description, key.number);
}

TensorPair LagSSMLayerImpl::matrices() const {
  const auto [own_A, own_B] = shared_matrices();
  return learns() ? TensorPair(own_A.clone(), own_B.clone()) : TensorPair(own_A, own_B);
}

at::Tensor LagSSMLayerImpl::frequency_response(const at::Tensor& frequencies) const {
  const auto [own_A, own_B] = shared_matrices();
  return ops::frequency_response(frequencies, own_A, own_B, C, D, ops::or_none(C_reverse));
}

// The one place where this layer chooses its dynamics. Its namesake in layer.py does the same.
void LagSSMLayerImpl::choose_dynamics(ops::Call& call, const at::Tensor& u,
                                      const OptionalTensor& given_steps) const {
  if (options.bidirectional()) {
    detail::require_one_way(call.state.defined(), "take a state");
    call.direction = ops::Direction::both;
    if (call.wants_outputs()) call.C_reverse = C_reverse;
  }
  const bool is_by_channel = ops::or_undefined(given_steps).dim() == u.dim();
  const at::Tensor steps = detail::batched_like(u, "steps", given_steps, is_by_channel ? 2 : 1,
                                                "(length,), or (length, channels)");
  check_buffers();
  const auto learns_on_device = [&] {
    return memory().is_exact() && C.size(1) <= ops::most_few_states(u.device(), u.scalar_type());
  };
  if (!steps.defined() && (checker_->form.runs_directly() || learns_on_device())) {
    checker_->form.set_dynamics(call, members(), log_dt, carrier_shift);
  } else if (!steps.defined()) {
    std::tie(call.A, call.B) = shared_matrices();
  } else if (const double rate =
                 detail::rate_for_steps(memory(), options.hold(), !options.carrier().empty());
             rate > 0) {
    require_unedited("steps");
    detail::LayerForm::set_steps(call, members(), log_dt, steps, rate);
  } else {
    std::optional<TensorPair> learned;
    if (learns()) learned.emplace(generator, impulse);
    if (!learned || !memory().is_exact()) require_unedited("steps");
    call.dynamics = ops::Dynamics::choices;
    std::tie(call.A, call.B, call.choice) = detail::choices_for_steps(
        memory(), options.hold(), learned, checker_->form.key, timescales(),
        ops::or_none(carriers()), steps, call.u, ops::or_none(call.lengths));
  }
}

OptionalTensor LagSSMLayerImpl::timing_of_step(const OptionalTensor& steps,
                                               const at::Tensor& u) const {
  detail::require_one_way(options.bidirectional(), "step");
  if (steps && steps->defined() && steps->sizes() == u.sizes()) return steps->unsqueeze(-2);
  return detail::as_sequence_of("steps", steps, u);
}

at::Tensor LagSSMLayerImpl::kernel(int64_t length) {
  detail::require_one_way(options.bidirectional(), "give one causal kernel");
  LAGSSM_CHECK(length >= 0, "length must be at least 0, got ", length);
  const at::Tensor impulse = at::arange(length, C.options().dtype(at::kLong)).eq(0).to(C.dtype());
  const at::Tensor u =
      impulse.view({1, length, 1}).expand({1, length, options.channels()}).contiguous();
  return outputs(u)[0].t().contiguous();
}

std::shared_ptr<LagSSMLayerImpl> LagSSMLayerImpl::copy_with(double factor, bool learns) const {
  const at::NoGradGuard no_grad;
  const at::Tensor steps = timescales() / factor;
  if (!this->learns() && factor != 1) require_unedited("resampled");
  LagSSMLayerOptions changed = LagSSMLayerOptions(options)
                                   .dt(ops::to_numbers(steps))
                                   .learn_dt(learns && options.learn_dt())
                                   .learn_carrier(learns && options.learn_carrier());
  at::Tensor is_aliased = at::zeros({C.size(0)}, at::kBool);
  if (!options.carrier().empty()) {
    const at::Tensor turns = carriers().cpu() / factor;
    changed.carrier(ops::to_numbers(turns.clamp_max(kHighestCarrier)));
    is_aliased = turns.gt(kHighestCarrier)
                     .index_select(0, ops::group_of_channels(C.size(0), turns.size(0), at::kCPU));
  }
  const auto copy = std::make_shared<LagSSMLayerImpl>(changed);
  copy->to(C.device(), C.scalar_type());
  copy->train(is_training());
  if (learns) {
    if (options.learn_dt())
      copy->log_dt.copy_(steps.log()).set_requires_grad(log_dt.requires_grad());
    if (options.learn_carrier())
      copy->carrier_shift.set_requires_grad(carrier_shift.requires_grad());
    copy->generator.copy_(generator);
    copy->impulse.copy_(impulse);
  } else if (factor == 1) {
    const auto [own_A, own_B] = matrices();
    copy->A.copy_(own_A);
    copy->B.copy_(own_B);
  }
  // Under dirac, more samples are more impulses.
  const auto copy_readout = [&](const at::Tensor& to, const at::Tensor& from) {
    to.copy_(options.hold() == Hold::dirac ? from / factor : from)
        .masked_fill_(is_aliased.unsqueeze(1).to(to.device()), 0)
        .set_requires_grad(from.requires_grad());
  };
  copy_readout(copy->C, C);
  if (options.bidirectional()) copy_readout(copy->C_reverse, C_reverse);
  copy->D.copy_(D).set_requires_grad(D.requires_grad());
  return copy;
}

std::shared_ptr<LagSSMLayerImpl> LagSSMLayerImpl::resampled(double factor) const {
  return copy_with(require_positive("factor", factor), learns());
}

std::shared_ptr<LagSSMLayerImpl> LagSSMLayerImpl::frozen() const { return copy_with(1, false); }

}  // namespace lagssm
