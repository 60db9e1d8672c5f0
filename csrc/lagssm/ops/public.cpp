// The public operators and their C++ functions, and the private operators that programs exported by
// earlier releases hold. Each builds a Call, and hands it to `run`, `portable` or `reference`.
#include <ATen/TensorOperators.h>

#include "lagssm/ops/checks.h"
#include "lagssm/ops/keys.h"
#include "lagssm/ops/portable/portable.h"
#include "lagssm/ops/support/devices.h"
#include "lagssm/ops/support/views.h"

namespace lagssm {
namespace ops {
namespace {

Call as_convolution(Call call, const at::Tensor& kernel) {
  check_input(call.u);
  check_dense("kernel", kernel);
  call.request = Request::outputs;
  call.dynamics = Dynamics::kernel;
  call.C = kernel;
  if (kernel.dim() == 1 || (kernel.dim() == 2 && kernel.sym_size(0) == 1)) {
    // All channels share it. Their gradients are summed, which a half type must not round.
    call.C = call.u.element_size() == 2 ? at_least_single(kernel) : under_autocast(call).C;
    call.C = call.C.expand_symint({call.u.sym_size(2), kernel.sym_size(-1)});
  }
  return call;
}

// The old private operators took learned timescales of Exponential + Legendre as decays of (G,).
Call as_timescales(Call call) {
  LAGSSM_CHECK(
      !call.state.defined() && call.request != Request::ssm && call.request != Request::states,
      "decays of shape (G,) serve outputs and encode with no state");
  call.dynamics = Dynamics::timescales;
  call.log_dt = to_precise(std::exchange(call.decays, {})).log();
  call.A = legs_generator(call.state_size().guard_int(__FILE__, __LINE__), call.log_dt.options());
  call.B = -call.A.select(1, 0);
  call.size.reset();
  return call;
}

// One call's arguments, taken off the dispatcher's stack. Schemas name them as Call does its
// fields.
class NamedArguments {
 public:
  NamedArguments(const c10::FunctionSchema& schema, torch::jit::Stack& stack)
      : schema_(schema), values_(torch::jit::pop(stack, schema.arguments().size())) {}

  /// None if the operator has no such argument.
  c10::IValue operator[](const std::string& name) const {
    const std::optional<int> index = schema_.argumentIndexWithName(name);
    return index ? values_[*index] : c10::IValue();
  }

  Call call(Request request, std::optional<int64_t> size) const {
    const auto& self = *this;
    Call call;
    call.request = request;
    for (size_t i = 0; i < kTensors.size(); ++i)
      call.*kTensors[i] = tensor_in(self[kTensorNames[i]]);
    if (self["backwards"] == true) call.direction = Direction::backward;
    if (self["kernel"].isTensor()) return as_convolution(call, self["kernel"].toTensor());
    if (self["decays"].isNone()) return call;
    call.dynamics = Dynamics::decays;
    call.size = size;
    const bool is_private = schema_.name().starts_with("lagssm::_");
    return is_private && call.decays.dim() == 1 ? as_timescales(call) : call;
  }

 private:
  const c10::FunctionSchema& schema_;
  torch::jit::Stack values_;
};

struct Operator : c10::OperatorKernel {
  Operator(ForwardFunction form, Request request) : form(form), request(request) {}

  void operator()(const c10::OperatorHandle& op, c10::DispatchKeySet /*keys*/,
                  torch::jit::Stack* stack) const {
    const NamedArguments given(op.schema(), *stack);
    const c10::IValue named = given["request"];
    const std::vector<at::Tensor> results =
        to_list(form(given.call(named.isNone() ? request : parse_request(named.toStringView()),
                                given["size"].toOptional<int64_t>())));
    if (named.isNone()) {
      stack->insert(stack->end(), results.begin(), results.end());
    } else {
      stack->emplace_back(results);
    }
  }

  ForwardFunction form;
  Request request;
};

// It was told neither the request nor the dynamics, so they follow from which arguments it has.
void old_backward(const c10::OperatorHandle& op, torch::jit::Stack* stack) {
  const NamedArguments given(op.schema(), *stack);
  const Results grads{tensor_in(given["grad_y"]), tensor_in(given["grad_state"]),
                      tensor_in(given["grad_states"])};
  const at::Tensor& sized = grads.state.defined() ? grads.state : grads.states;
  const Request request = grads.states.defined() ? Request::states
                          : given["C"].isNone()  ? Request::encode
                          : sized.defined()      ? Request::ssm
                                                 : Request::outputs;
  Call call = given.call(request, sized.defined() ? std::optional(sized.size(-1)) : std::nullopt);
  if (!call.A.defined() && !call.decays.defined()) call.dynamics = Dynamics::kernel;
  constexpr size_t kDecays = 6;  // in kFloats, before log_dt
  Wanted wanted;
  for (size_t i = 0; i <= kDecays; ++i)
    wanted[i == kDecays && call.log_dt.defined() ? i + 1 : i] =
        given[text("for_", kTensorNames[i])].toBool();
  Floats of = run_backward(call, tensor_in(given["states"]), grads, wanted);
  if (of.log_dt.defined()) of.decays = of.log_dt / given["decays"].toTensor();
  for (size_t i = 0; i <= kDecays; ++i) stack->emplace_back(or_none(of.*kFloats[i]));
}

Results run_on(Request request, const Floats& floats, const OptionalTensor& lengths,
               const OptionalTensor& resets = {}) {
  if (resets) check_dense("resets", *resets);
  return run({floats, or_undefined(lengths), or_undefined(resets), {}, request});
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(lagssm, library) {
  using torch::CppFunction;
  for (const c10::DispatchKey key : kCompositeKeys) {
    const auto add = [&](const std::string& name, ForwardFunction form, Request request = {}) {
      auto kernel = CppFunction::makeFromBoxedFunctor(std::make_unique<Operator>(form, request));
      library.impl(name.c_str(), torch::dispatch(key, std::move(kernel)));
    };
    for (const std::string name : {"ssm", "outputs", "states", "encode"}) {
      const Request request = parse_request(name);
      add(name, run, request);
      add(name + "_with_resets", run, request);
      add(name + "_portable", portable, request);
      add(name + "_reference", reference, request);
      if (request == Request::outputs) continue;
      add("legs_" + name, run, request);
      add("legs_" + name + "_reference", reference, request);
    }
    add("convolve", run);
    add("convolve_portable", portable);
    add("convolve_reference", reference);
    add("_convolve_directly", portable_for_onnx);
    add("_in_pieces", run);
    add("_in_pieces_portable", portable_for_onnx);
    add("_legs_outputs", run, Request::outputs);
    add("_legs_last_state", run, Request::encode);
    library.impl("_backward",
                 torch::dispatch(key, CppFunction::makeFromBoxedFunction<&old_backward>()));
  }
}

}  // namespace ops

using ops::or_undefined, ops::Request, ops::run_on;
using In = const at::Tensor&;
using Maybe = const OptionalTensor&;

TensorPair ssm(In u, In A, In B, In C, Maybe D, Maybe state, Maybe lengths) {
  const auto [y, last, none] =
      run_on(Request::ssm, {u, A, B, C, or_undefined(D), or_undefined(state)}, lengths);
  return {y, last};
}

at::Tensor outputs(In u, In A, In B, In C, Maybe D, Maybe state, Maybe lengths) {
  return run_on(Request::outputs, {u, A, B, C, or_undefined(D), or_undefined(state)}, lengths).y;
}

at::Tensor states(In u, In A, In B, Maybe state, Maybe lengths) {
  return run_on(Request::states, {u, A, B, {}, {}, or_undefined(state)}, lengths).states;
}

at::Tensor encode(In u, In A, In B, Maybe state, Maybe lengths) {
  return run_on(Request::encode, {u, A, B, {}, {}, or_undefined(state)}, lengths).state;
}

at::Tensor convolve(In u, In kernel, Maybe lengths) {
  return ops::run(ops::as_convolution({{u}, or_undefined(lengths)}, kernel)).y;
}

TensorPair ssm_with_resets(In u, In resets, In A, In B, In C, Maybe D, Maybe state, Maybe lengths) {
  const auto [y, last, none] =
      run_on(Request::ssm, {u, A, B, C, or_undefined(D), or_undefined(state)}, lengths, resets);
  return {y, last};
}

at::Tensor outputs_with_resets(In u, In resets, In A, In B, In C, Maybe D, Maybe state,
                               Maybe lengths) {
  return run_on(Request::outputs, {u, A, B, C, or_undefined(D), or_undefined(state)}, lengths,
                resets)
      .y;
}

at::Tensor states_with_resets(In u, In resets, In A, In B, Maybe state, Maybe lengths) {
  return run_on(Request::states, {u, A, B, {}, {}, or_undefined(state)}, lengths, resets).states;
}

at::Tensor encode_with_resets(In u, In resets, In A, In B, Maybe state, Maybe lengths) {
  return run_on(Request::encode, {u, A, B, {}, {}, or_undefined(state)}, lengths, resets).state;
}

}  // namespace lagssm
