// The public operators and their C++ functions. Each builds a Call, and hands it to `run`,
// `portable` or `reference`.
#include "lagssm/ops/checks.h"
#include "lagssm/ops/keys.h"
#include "lagssm/ops/portable/portable.h"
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
    if (self["kernel"].isTensor()) return as_convolution(call, self["kernel"].toTensor());
    if (self["decays"].isNone()) return call;
    call.dynamics = Dynamics::decays;
    call.size = size;
    return call;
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
    for (at::Tensor& result :
         to_list(form(given.call(request, given["size"].toOptional<int64_t>()))))
      stack->emplace_back(std::move(result));
  }

  ForwardFunction form;
  Request request;
};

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
