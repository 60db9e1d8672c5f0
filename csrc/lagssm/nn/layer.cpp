#include "lagssm/nn/layer.h"

#include "lagssm/nn/buffers/keeper.h"
#include "lagssm/ops/checks.h"
#include "lagssm/ops/timescales.h"

namespace lagssm {
namespace {

std::vector<double> initial_dt(const LagSSMLayerOptions& options) {
  const auto& given = options.dt();
  if (given.empty()) {
    const int64_t groups = std::min<int64_t>(options.channels(), 16);
    return detail::to_numbers(at::logspace(-3, -1, groups, 10, at::kDouble));
  }
  TORCH_CHECK(std::ssize(given) <= options.channels(),
              "lagssm: dt must have from 1 to channels = ", options.channels(), " values, got ",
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
    TORCH_CHECK(memory().is_exact(),
                "lagssm: learn_dt needs A = expm(dt G), which holds only for the Exponential warp "
                "with Legendre, Laguerre or MultiResolution; got ",
                memory().describe());
    log_dt = register_parameter(
        "log_dt", at::empty({std::ssize(fixed)}, at::promote_types(C.scalar_type(), at::kFloat)));
    fixed.clear();
  }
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
  const at::Tensor steps = at::tensor(initial_dt(options), at::kDouble).to(C.device());
  C.normal_();
  D.normal_();
  if (options.hold() == Hold::dirac) {  // impulses add up to a state of order 1 / dt
    for (int64_t h = 0; h < C.size(0); ++h) C[h].mul_(steps[h * steps.size(0) / C.size(0)]);
  }
  if (options.learn_dt()) log_dt.copy_(steps.log());
}

detail::Buffers LagSSMLayerImpl::members() const {
  if (options.learn_dt()) return {signature, generator, impulse};
  return {signature, A, B, dt};
}

void LagSSMLayerImpl::pretty_print(std::ostream& stream) const {
  stream << "lagssm::LagSSMLayer(" << options.channels() << ", " << memory().describe()
         << ", hold=" << hold_name(options.hold()) << ")";
}

at::Tensor LagSSMLayerImpl::timescales() const {
  settle();
  return options.learn_dt() ? log_dt.to(at::kDouble).exp() : dt;
}

TensorPair LagSSMLayerImpl::matrices() const {
  if (options.learn_dt()) return discretize(timescales());
  settle();
  return {A, B};
}

TensorPair LagSSMLayerImpl::discretize(const at::Tensor& steps) const {
  if (options.learn_dt())
    return ops::exponentiate(generator, impulse, steps, hold_name(options.hold()));
  const auto [matrices, inputs] =
      detail::discretize_each(memory(), options.hold(), detail::to_numbers(steps));
  return {matrices.to(steps.device()), inputs.to(steps.device())};
}

ops::Results LagSSMLayerImpl::run(ops::Request request, const at::Tensor& u,
                                  const OptionalTensor& state, const OptionalTensor& lengths,
                                  const OptionalTensor& steps) const {
  ops::Operands x = operands(u, state, lengths, request);
  if (!ops::or_undefined(steps).defined()) {
    std::tie(x.A, x.B) = matrices();
    return ops::dispatch(x, request);
  }
  const at::Tensor factors =
      ops::checked_steps(ops::or_undefined(steps), u, ops::or_none(x.lengths));
  const at::Tensor base = timescales();
  const auto rate = options.hold() == Hold::zoh ? memory().legs_rate() : std::nullopt;
  if (rate || !options.learn_dt()) require_unedited("steps");
  if (rate) {
    x.decays = factors.unsqueeze(2) * (base * *rate);
    x.size = memory().size();
    return ops::dispatch(x, request);
  }
  TORCH_CHECK(!factors.requires_grad() || !at::GradMode::is_enabled(),
              "lagssm: steps gets a gradient only for Exponential + Legendre under zoh, but this "
              "layer has ",
              memory().describe(), " under ", hold_name(options.hold()), "; pass steps.detach()");
  const auto [distinct, choice] = at::_unique(factors, true, true);
  const int64_t size = C.size(1);
  std::tie(x.A, x.B) = ops::stack_systems(distinct, u.device(), [&](double factor) {
    if (factor > 0) return discretize(base * factor);
    return TensorPair{at::eye(size, base.options()).expand({base.size(0), size, size}),
                      at::zeros({base.size(0), size}, base.options())};
  });
  return ops::run_in_stretches(x, choice, request);
}

TensorPair LagSSMLayerImpl::forward(const at::Tensor& u, const OptionalTensor& state,
                                    const OptionalTensor& lengths, const OptionalTensor& steps) {
  const ops::Results results = run(ops::Request::outputs, u, state, lengths, steps);
  return {results.y, results.state};
}

TensorPair LagSSMLayerImpl::step(const at::Tensor& u, const OptionalTensor& state,
                                 const OptionalTensor& steps) {
  const at::Tensor sequence = detail::as_sequence(u, options.channels());
  const at::Tensor factors = ops::or_undefined(steps);
  if (factors.defined()) ops::check_shape("steps", factors, "(batch,)", {u.size(0)});
  const auto [y, last] =
      forward(sequence, state, {}, factors.defined() ? factors.unsqueeze(1) : factors);
  return {y.squeeze(1), last};
}

at::Tensor LagSSMLayerImpl::states(const at::Tensor& u, const OptionalTensor& state,
                                   const OptionalTensor& lengths, const OptionalTensor& steps) {
  return run(ops::Request::all_states, u, state, lengths, steps).states;
}

at::Tensor LagSSMLayerImpl::encode(const at::Tensor& u, const OptionalTensor& state,
                                   const OptionalTensor& lengths, const OptionalTensor& steps) {
  return run(ops::Request::last_state, u, state, lengths, steps).state;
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
  copy->C.copy_(options.hold() == Hold::dirac ? C / factor : C)
      .set_requires_grad(C.requires_grad());
  copy->D.copy_(D).set_requires_grad(D.requires_grad());
  return copy;
}

std::shared_ptr<LagSSMLayerImpl> LagSSMLayerImpl::resampled(double factor) const {
  return copy_with(require_positive("factor", factor), options.learn_dt());
}

std::shared_ptr<LagSSMLayerImpl> LagSSMLayerImpl::frozen() const { return copy_with(1, false); }

}  // namespace lagssm
