#include "lagssm/nn/layer.h"

#include "lagssm/nn/buffers/keeper.h"
#include "lagssm/nn/routing.h"
#include "lagssm/ops/checks.h"
#include "lagssm/ops/support/devices.h"
#include "lagssm/ops/support/indices.h"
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

detail::Dynamics dynamics_of(const LagSSMLayerImpl& layer) {
  return {layer.memory(), layer.options.hold(), layer.generator, layer.impulse};
}

// `x` has the signals and the readout.
ops::Results run_one_way(const LagSSMLayerImpl& layer, ops::Request request, ops::Operands x,
                         const at::Tensor& steps) {
  const bool learn_dt = layer.options.learn_dt();
  const double rate = learn_dt || steps.defined()
                          ? detail::rate_for_steps(layer.memory(), layer.options.hold())
                          : 0;
  if (!steps.defined()) {
    if (ops::has_outputs(request) && rate > 0 && detail::has_closed_taps(x) &&
        layer.is_unedited()) {
      x.decays = layer.timescales() * rate;
      x.taps = ops::Taps::legs;
    } else {
      if (learn_dt && x.state.defined()) std::tie(x.A, x.B) = layer.kept_matrices(layer.log_dt);
      if (!x.A.defined()) std::tie(x.A, x.B) = layer.matrices();
    }
    return ops::dispatch(x, request);
  }
  const at::Tensor dt = layer.timescales();
  if (rate > 0 || !learn_dt) layer.require_unedited("steps");
  if (rate == 0) return detail::run_with_steps(dynamics_of(layer), dt, x, steps, request);
  x.decays = ops::decays_of(steps, x.u, ops::or_none(x.lengths), dt, rate);
  x.size = layer.memory().size();
  return ops::dispatch(x, request);
}

ops::Results run(const LagSSMLayerImpl& layer, ops::Request request, const at::Tensor& u,
                 const OptionalTensor& state, const OptionalTensor& lengths,
                 const OptionalTensor& steps, const OptionalTensor& resets) {
  ops::Operands x = detail::operands_of(request, u, layer.C, layer.D, state, lengths, resets);
  if (x.state.defined()) detail::require_one_way(layer.options.bidirectional(), "take a state");
  ops::Results results = run_one_way(layer, request, x, ops::or_undefined(steps));
  if (!layer.options.bidirectional()) return results;

  x.backwards = true;
  x.C = ops::has_outputs(request) ? layer.C_reverse : at::Tensor();
  x.D.reset();
  const ops::Results reversed = run_one_way(layer, request, x, ops::or_undefined(steps));
  if (results.y.defined()) results.y = results.y + reversed.y;
  for (const auto member : {&ops::Results::state, &ops::Results::states}) {
    if ((results.*member).defined())
      results.*member = at::stack({results.*member, reversed.*member});
  }
  return results;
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
  const detail::Buffers buffers =
      register_buffers(*this,
                       std::make_shared<detail::BufferKeeper>(
                           memory(), options.hold(), detail::BufferKeeper::Knowledge{fixed}),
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
  stream << "lagssm::LagSSMLayer(" << options.channels() << ", " << memory().describe()
         << ", hold=" << hold_name(options.hold())
         << (options.bidirectional() ? ", bidirectional)" : ")");
}

at::Tensor LagSSMLayerImpl::timescales() const {
  settle();
  return options.learn_dt() ? ops::to_precise(log_dt).exp() : dt;
}

TensorPair LagSSMLayerImpl::matrices() const {
  if (options.learn_dt()) return detail::discretize(dynamics_of(*this), timescales());
  settle();
  return {A, B};
}

TensorPair LagSSMLayerImpl::forward(const at::Tensor& u, const OptionalTensor& state,
                                    const OptionalTensor& lengths, const OptionalTensor& steps,
                                    const OptionalTensor& resets) {
  const ops::Results results = run(*this, ops::Request::outputs, u, state, lengths, steps, resets);
  return {results.y, results.state};
}

at::Tensor LagSSMLayerImpl::outputs(const at::Tensor& u, const OptionalTensor& state,
                                    const OptionalTensor& lengths, const OptionalTensor& steps,
                                    const OptionalTensor& resets) {
  return run(*this, ops::Request::outputs_only, u, state, lengths, steps, resets).y;
}

at::Tensor LagSSMLayerImpl::kernel(int64_t length) {
  detail::require_one_way(options.bidirectional(), "give one causal kernel");
  LAGSSM_CHECK(length >= 0, "length must be at least 0, got ", length);
  const at::Tensor impulse = at::arange(length, C.options().dtype(at::kLong)).eq(0).to(C.dtype());
  const at::Tensor u =
      impulse.view({1, length, 1}).expand({1, length, options.channels()}).contiguous();
  return run(*this, ops::Request::outputs_only, u, {}, {}, {}, {}).y[0].t().contiguous();
}

TensorPair LagSSMLayerImpl::step(const at::Tensor& u, const OptionalTensor& state,
                                 const OptionalTensor& steps, const OptionalTensor& resets) {
  detail::require_one_way(options.bidirectional(), "step");
  const at::Tensor sequence = detail::as_sequence(u, options.channels());
  const auto [y, last] = forward(sequence, state, {}, detail::as_sequence_of("steps", steps, u),
                                 detail::as_sequence_of("resets", resets, u));
  return {y.squeeze(1), last};
}

at::Tensor LagSSMLayerImpl::states(const at::Tensor& u, const OptionalTensor& state,
                                   const OptionalTensor& lengths, const OptionalTensor& steps,
                                   const OptionalTensor& resets) {
  return run(*this, ops::Request::all_states, u, state, lengths, steps, resets).states;
}

at::Tensor LagSSMLayerImpl::encode(const at::Tensor& u, const OptionalTensor& state,
                                   const OptionalTensor& lengths, const OptionalTensor& steps,
                                   const OptionalTensor& resets) {
  return run(*this, ops::Request::last_state, u, state, lengths, steps, resets).state;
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
