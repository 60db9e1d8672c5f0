#include "lagssm/nn/layer.h"

#include "lagssm/nn/buffers/keeper.h"
#include "lagssm/nn/choices.h"
#include "lagssm/nn/inputs.h"
#include "lagssm/ops/checks.h"
#include "lagssm/ops/support/devices.h"
#include "lagssm/ops/support/indices.h"
#include "lagssm/ops/time/steps.h"
#include "lagssm/ops/time/timescales.h"

namespace lagssm {
namespace {

std::vector<double> initial_dt(const LagSSMLayerOptions& options) {
  const auto& given = options.dt();
  if (given.empty()) {
    const int64_t groups = std::min<int64_t>(options.channels(), 16);
    return detail::to_numbers(at::logspace(-3, -1, groups, 10, at::kDouble));
  }
  LAGSSM_CHECK(std::ssize(given) <= options.channels(),
               "dt must have from 1 to channels = ", options.channels(), " values, got ",
               given.size());
  for (const double value : given) require_positive("dt", value);
  return given;
}

}  // namespace

LagSSMLayerImpl::LagSSMLayerImpl(LagSSMLayerOptions options) : options(std::move(options)) {
  LagSSMLayerImpl::reset();
}

void LagSSMLayerImpl::reset() {
  register_readout(options.channels(), memory().size() + (options.hold() == Hold::foh ? 1 : 0));
  std::vector<double> fixed = initial_dt(options);
  if (options.learn_dt()) {
    LAGSSM_CHECK(memory().is_exact(),
                 "learn_dt needs A = expm(dt G), which holds only for the Exponential warp "
                 "with Legendre, Laguerre or MultiResolution; got ",
                 memory().describe());
    log_dt = register_parameter(
        "log_dt", at::empty({std::ssize(fixed)}, at::promote_types(C.scalar_type(), at::kFloat)));
    fixed.clear();
  }
  if (options.bidirectional()) C_reverse = register_parameter("C_reverse", at::empty_like(C));
  const detail::Buffers buffers = register_buffers(
      *this,
      std::make_shared<detail::BufferKeeper>(memory(), options.hold(), detail::History{fixed}),
      fixed);
  signature = buffers.signature;
  (options.learn_dt() ? generator : A) = buffers.A;
  (options.learn_dt() ? impulse : B) = buffers.B;
  dt = buffers.dt;
  draw_parameters();
}

void LagSSMLayerImpl::reset_parameters() {
  draw_parameters();
  refill_buffers(initial_dt(options));
}

void LagSSMLayerImpl::draw_parameters() {
  const at::NoGradGuard no_grad;
  const at::Tensor steps = at::tensor(initial_dt(options), at::kDouble);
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
}

detail::Buffers LagSSMLayerImpl::members() const {
  if (options.learn_dt()) return {signature, generator, impulse};
  return {signature, A, B, dt};
}

void LagSSMLayerImpl::pretty_print(std::ostream& stream) const {
  stream << text("lagssm::LagSSMLayer(", options.channels(), ", ", memory().describe(),
                 ", hold=", hold_name(options.hold()),
                 options.bidirectional() ? ", bidirectional)" : ")");
}

at::Tensor LagSSMLayerImpl::timescales() const {
  settle();
  return options.learn_dt() ? ops::to_precise(log_dt).exp() : dt;
}

TensorPair LagSSMLayerImpl::matrices() const {
  if (options.learn_dt())
    return ops::exponentiate(generator, impulse, timescales(), hold_name(options.hold()));
  settle();
  return {A, B};
}

// The one place where this layer chooses its dynamics. Its namesake in layer.py does the same.
void LagSSMLayerImpl::choose_dynamics(ops::Call& call, const at::Tensor& u,
                                      const OptionalTensor& given_steps) const {
  if (options.bidirectional()) {
    detail::require_one_way(call.state.defined(), "take a state");
    call.direction = ops::Direction::both;
    if (call.wants_outputs()) call.C_reverse = C_reverse;
  }
  const at::Tensor steps = detail::batched_like(u, "steps", given_steps, 1, "(length,)");
  settle();
  if (!steps.defined()) {
    set_dynamics(call, log_dt);
  } else if (const double rate = detail::rate_for_steps(memory(), options.hold()); rate > 0) {
    require_unedited("steps");
    call.dynamics = ops::Dynamics::decays;
    call.decays = ops::decays_of(steps, call.u, ops::or_none(call.lengths), timescales(), rate);
    call.size = memory().size();
  } else {
    std::optional<TensorPair> learned;
    if (options.learn_dt()) learned.emplace(generator, impulse);
    if (!learned) require_unedited("steps");
    call.dynamics = ops::Dynamics::choices;
    std::tie(call.A, call.B, call.choice) = detail::choices_for_steps(
        memory(), options.hold(), learned, timescales(), steps, call.u, ops::or_none(call.lengths));
  }
}

OptionalTensor LagSSMLayerImpl::timing_of_step(const OptionalTensor& steps,
                                               const at::Tensor& u) const {
  detail::require_one_way(options.bidirectional(), "step");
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

std::shared_ptr<LagSSMLayerImpl> LagSSMLayerImpl::copy_with(double factor, bool learn_dt) const {
  const at::NoGradGuard no_grad;
  const at::Tensor steps = timescales() / factor;
  if (!options.learn_dt() && factor != 1) require_unedited("resampled");
  const auto copy = std::make_shared<LagSSMLayerImpl>(
      LagSSMLayerOptions(options).dt(detail::to_numbers(steps)).learn_dt(learn_dt));
  copy->to(C.device(), C.scalar_type());
  copy->train(is_training());
  if (learn_dt) {
    copy->log_dt.copy_(steps.log()).set_requires_grad(log_dt.requires_grad());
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
        .set_requires_grad(from.requires_grad());
  };
  copy_readout(copy->C, C);
  if (options.bidirectional()) copy_readout(copy->C_reverse, C_reverse);
  copy->D.copy_(D).set_requires_grad(D.requires_grad());
  return copy;
}

std::shared_ptr<LagSSMLayerImpl> LagSSMLayerImpl::resampled(double factor) const {
  return copy_with(require_positive("factor", factor), options.learn_dt());
}

std::shared_ptr<LagSSMLayerImpl> LagSSMLayerImpl::frozen() const { return copy_with(1, false); }

}  // namespace lagssm
