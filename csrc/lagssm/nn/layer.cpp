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

// The one place where a layer chooses its dynamics. `_run` in layer.py does the same.
ops::Results run(const LagSSMLayerImpl& layer, ops::Request request, const detail::Inputs& given) {
  const LagSSMLayerOptions& options = layer.options;
  ops::Call call = detail::call_on(request, given, layer.C, layer.D);
  if (options.bidirectional()) {
    detail::require_one_way(call.state.defined(), "take a state");
    call.direction = ops::Direction::both;
    if (call.wants_outputs()) call.C_reverse = layer.C_reverse;
  }
  const at::Tensor steps = detail::batched_like(given.u, "steps", given.timing, 1, "(length,)");
  layer.settle();
  if (!steps.defined()) {
    layer.set_dynamics(call, layer.log_dt);
  } else if (const double rate = detail::rate_for_steps(layer.memory(), options.hold()); rate > 0) {
    layer.require_unedited("steps");
    call.dynamics = ops::Dynamics::decays;
    call.decays =
        ops::decays_of(steps, call.u, ops::or_none(call.lengths), layer.timescales(), rate);
    call.size = layer.memory().size();
  } else {
    std::optional<TensorPair> learned;
    if (options.learn_dt()) learned.emplace(layer.generator, layer.impulse);
    if (!learned) layer.require_unedited("steps");
    call.dynamics = ops::Dynamics::choices;
    std::tie(call.A, call.B, call.choice) =
        detail::choices_for_steps(layer.memory(), options.hold(), learned, layer.timescales(),
                                  steps, call.u, ops::or_none(call.lengths));
  }
  return detail::run_for(given.u, call);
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

TensorPair LagSSMLayerImpl::forward(const at::Tensor& u, const OptionalTensor& state,
                                    const OptionalTensor& lengths, const OptionalTensor& steps,
                                    const OptionalTensor& resets) {
  const ops::Results results = run(*this, ops::Request::ssm, {u, state, lengths, steps, resets});
  return {results.y, results.state};
}

at::Tensor LagSSMLayerImpl::outputs(const at::Tensor& u, const OptionalTensor& state,
                                    const OptionalTensor& lengths, const OptionalTensor& steps,
                                    const OptionalTensor& resets) {
  return run(*this, ops::Request::outputs, {u, state, lengths, steps, resets}).y;
}

at::Tensor LagSSMLayerImpl::kernel(int64_t length) {
  detail::require_one_way(options.bidirectional(), "give one causal kernel");
  LAGSSM_CHECK(length >= 0, "length must be at least 0, got ", length);
  const at::Tensor impulse = at::arange(length, C.options().dtype(at::kLong)).eq(0).to(C.dtype());
  const at::Tensor u =
      impulse.view({1, length, 1}).expand({1, length, options.channels()}).contiguous();
  return run(*this, ops::Request::outputs, {u, {}, {}, {}, {}}).y[0].t().contiguous();
}

TensorPair LagSSMLayerImpl::step(const at::Tensor& u, const OptionalTensor& state,
                                 const OptionalTensor& steps, const OptionalTensor& resets) {
  detail::require_one_way(options.bidirectional(), "step");
  const at::Tensor sequence = detail::as_sequence(u, options.channels());
  const auto [y, last] = forward(sequence, state, {}, detail::as_sequence_of("steps", steps, u),
                                 detail::as_sequence_of("resets", resets, u));
  return {y.squeeze(-2), last};
}

at::Tensor LagSSMLayerImpl::states(const at::Tensor& u, const OptionalTensor& state,
                                   const OptionalTensor& lengths, const OptionalTensor& steps,
                                   const OptionalTensor& resets) {
  return run(*this, ops::Request::states, {u, state, lengths, steps, resets}).states;
}

at::Tensor LagSSMLayerImpl::encode(const at::Tensor& u, const OptionalTensor& state,
                                   const OptionalTensor& lengths, const OptionalTensor& steps,
                                   const OptionalTensor& resets) {
  return run(*this, ops::Request::encode, {u, state, lengths, steps, resets}).state;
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
