#include "lagssm/nn/layer.h"

#include "lagssm/nn/tensors.h"
#include "lagssm/ops/checks.h"
#include "lagssm/ops/timescales.h"

namespace lagssm {
namespace {

at::Tensor initial_dt(const LagSSMLayerOptions& options) {
  const auto& given = options.dt();
  if (given.empty())
    return at::logspace(-3, -1, std::min<int64_t>(options.channels(), 16), 10, at::kDouble);
  TORCH_CHECK(std::ssize(given) <= options.channels(),
              "lagssm: dt must have from 1 to channels = ", options.channels(), " values, got ",
              given.size());
  for (const double value : given) require_positive("dt", value);
  return at::tensor(given, at::kDouble);
}

}  // namespace

LagSSMLayerImpl::LagSSMLayerImpl(LagSSMLayerOptions options) : options(std::move(options)) {
  LagSSMLayerImpl::reset();
}

void LagSSMLayerImpl::reset() {
  const int64_t size = memory().size() + (options.hold() == Hold::foh ? 1 : 0);
  register_readout(options.channels(), size,
                   text(memory().describe(), ", hold=", hold_name(options.hold())));
  const int64_t groups = initial_dt(options).size(0);
  const auto buffer = [&](const char* name, at::IntArrayRef shape) {
    return register_buffer(name, at::empty(shape, at::kDouble));
  };
  if (options.learn_dt()) {
    TORCH_CHECK(memory().is_exact(),
                "lagssm: learn_dt needs A = expm(dt G), which holds only for the Exponential warp "
                "with Legendre, Laguerre or MultiResolution; got ",
                memory().describe());
    log_dt = register_parameter(
        "log_dt", at::empty({groups}, at::promote_types(C.scalar_type(), at::kFloat)));
    generator = buffer("generator", {memory().size(), memory().size()});
    impulse = buffer("impulse", {memory().size()});
  } else {
    A = buffer("A", {groups, size, size});
    B = buffer("B", {groups, size});
    dt = buffer("dt", {groups});
  }
  reset_parameters();
}

void LagSSMLayerImpl::reset_parameters() {
  const at::NoGradGuard no_grad;
  const at::Tensor steps = initial_dt(options).to(C.device());
  C.normal_();
  D.normal_();
  if (options.hold() == Hold::dirac) {  // impulses add up to a state of order 1 / dt
    for (int64_t h = 0; h < C.size(0); ++h) C[h].mul_(steps[h * steps.size(0) / C.size(0)]);
  }
  const auto [matrix, vector] =
      options.learn_dt() ? to_tensors(memory().generator()) : discretize(steps);
  (options.learn_dt() ? generator : A).copy_(matrix);
  (options.learn_dt() ? impulse : B).copy_(vector);
  (options.learn_dt() ? log_dt : dt).copy_(options.learn_dt() ? steps.log() : steps);
}

void LagSSMLayerImpl::pretty_print(std::ostream& stream) const {
  stream << "lagssm::LagSSMLayer(" << options.channels() << ", " << memory().describe()
         << ", hold=" << hold_name(options.hold()) << ")";
}

at::Tensor LagSSMLayerImpl::timescales() const {
  return options.learn_dt() ? log_dt.to(at::kDouble).exp() : dt;
}

TensorPair LagSSMLayerImpl::matrices() const {
  return options.learn_dt() ? discretize(timescales()) : TensorPair{A, B};
}

TensorPair LagSSMLayerImpl::discretize(const at::Tensor& steps) const {
  if (options.learn_dt())
    return ops::exponentiate(generator, impulse, steps, hold_name(options.hold()));
  return ops::stack_systems(steps.cpu(), steps.device(), [&](double step) {
    return to_tensors(memory().discretize(step, options.hold()));
  });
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
  if (const auto rate = memory().legs_rate(); rate && options.hold() == Hold::zoh) {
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
  const at::Tensor steps = (timescales() / factor).cpu();
  const auto* const values = steps.const_data_ptr<double>();
  const auto copy =
      std::make_shared<LagSSMLayerImpl>(LagSSMLayerOptions(options)
                                            .dt(std::vector(values, values + steps.numel()))
                                            .learn_dt(learn_dt));
  copy->to(C.device(), C.scalar_type());
  if (learn_dt) copy->log_dt.copy_(steps.log());
  copy->C.copy_(options.hold() == Hold::dirac ? C / factor : C);  // more samples are more impulses
  copy->D.copy_(D);
  return copy;
}

std::shared_ptr<LagSSMLayerImpl> LagSSMLayerImpl::resampled(double factor) const {
  return copy_with(require_positive("factor", factor), options.learn_dt());
}

std::shared_ptr<LagSSMLayerImpl> LagSSMLayerImpl::frozen() const { return copy_with(1, false); }

}  // namespace lagssm
