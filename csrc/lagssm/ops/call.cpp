#include "lagssm/ops/call.h"

#include <ATen/core/dispatch/Dispatcher.h>
#include <ATen/ops/empty.h>
#include <ATen/ops/empty_like.h>

#include "lagssm/ops/checks.h"

namespace lagssm::ops {
namespace {

// The operators take these enums by name, so that a graph can be read.
constexpr std::array<std::string_view, 4> kRequestNames{"ssm", "outputs", "states", "encode"};
constexpr std::array<std::string_view, 6> kDynamicsNames{"matrices", "timescales", "decays",
                                                         "choices",  "tables",     "kernel"};
constexpr std::array<std::string_view, 3> kDirectionNames{"forward", "backward", "both"};

// After the call come the gradients of kResults, then `states` and `wanted`.
constexpr size_t kBackwardArguments = kCallArguments + kResults.size() + 2;

template <typename Enum, size_t Count>
Enum named(const char* what, const std::array<std::string_view, Count>& names,
           std::string_view name) {
  const auto* const found = std::ranges::find(names, name);
  LAGSSM_CHECK(found != names.end(), what, " must be ",
               c10::Join(", ", at::ArrayRef(names.data(), Count - 1)), " or ", names.back(),
               ", got ", name);
  return static_cast<Enum>(found - names.begin());
}

template <const auto& kNames>
const c10::IValue& name_of(auto value) {
  static const std::vector<c10::IValue> names(kNames.begin(), kNames.end());  // allocated just once
  return names[static_cast<size_t>(value)];
}

c10::OperatorHandle find_operator(const char* name) {
  return c10::Dispatcher::singleton().findSchemaOrThrow(name, "");
}

}  // namespace

Request parse_request(std::string_view name) {
  return named<Request>("request", kRequestNames, name);
}

torch::jit::Stack to_arguments(const Call& call) {
  torch::jit::Stack stack;
  stack.reserve(kBackwardArguments);
  for (const auto member : kTensors) {
    c10::IValue& argument = stack.emplace_back();
    if ((call.*member).defined() || member == kTensors[0])
      argument = call.*member;  // u is required
  }
  torch::jit::push(stack, name_of<kRequestNames>(call.request),
                   name_of<kDynamicsNames>(call.dynamics), name_of<kDirectionNames>(call.direction),
                   name_of<kHoldNames>(call.hold), call.size);
  return stack;
}

Call pop_call(torch::jit::Stack& stack) {
  Call call;
  auto next = stack.end() - kCallArguments;
  for (const auto member : kTensors) call.*member = tensor_in(std::move(*next++));
  call.request = parse_request(next++->toStringView());
  call.dynamics = named<Dynamics>("dynamics", kDynamicsNames, next++->toStringView());
  call.direction = named<Direction>("direction", kDirectionNames, next++->toStringView());
  call.hold = named<Hold>("hold", kHoldNames, next++->toStringView());
  call.size = next->toOptional<int64_t>();
  torch::jit::drop(stack, kCallArguments);
  return call;
}

std::vector<at::Tensor> to_list(const Results& results) {
  if (results.y.defined() && results.state.defined()) return {results.y, results.state};
  return {results.y.defined()       ? results.y
          : results.state.defined() ? results.state
                                    : results.states};
}

Results from_list(at::TensorList list, Request request) {
  if (request == Request::ssm) return {list[0], list[1]};
  if (request == Request::outputs) return {list[0]};
  return request == Request::states ? Results{.states = list[0]} : Results{.state = list[0]};
}

Results run(const Call& call) {
  static const c10::OperatorHandle op = find_operator("lagssm::_run");
  torch::jit::Stack stack = to_arguments(call);
  op.callBoxed(stack);
  return from_list(stack.back().toTensorVector(), call.request);
}

Floats run_backward(const Call& call, const at::Tensor& states, const Results& grads,
                    Wanted wanted) {
  static const c10::OperatorHandle op = find_operator("lagssm::_run_backward");
  torch::jit::Stack stack = to_arguments(call);
  for (const auto member : kResults) stack.emplace_back(or_none(grads.*member));
  torch::jit::push(stack, or_none(states), static_cast<int64_t>(wanted.to_ulong()));
  op.callBoxed(stack);
  const std::vector<at::Tensor> listed = stack.back().toTensorVector();
  Floats gradients;
  for (size_t i = 0, next = 0; i < kFloats.size(); ++i) {
    if (wanted[i]) gradients.*kFloats[i] = listed[next++];
  }
  return gradients;
}

void fill_gradients_on_stack(BackwardFunction fill, torch::jit::Stack& stack) {
  const Wanted wanted = torch::jit::pop(stack).toInt();
  const at::Tensor states = tensor_in(torch::jit::pop(stack));
  Results grads;
  for (const auto member : {&Results::states, &Results::state, &Results::y})
    grads.*member = tensor_in(torch::jit::pop(stack));
  const Call call = pop_call(stack);
  check_call(call, /*reads_steps=*/false);  // forward has
  check_gradients(call, states, grads, wanted);

  Floats results;
  std::vector<at::Tensor> listed;
  for (size_t i = 0; i < kFloats.size(); ++i) {
    if (!wanted[i]) continue;
    const at::Tensor& operand = call.*kFloats[i];
    results.*kFloats[i] = listed.emplace_back(
        i == 0 ? at::empty_like(operand) : operand.new_empty_symint(operand.sym_sizes()));
  }
  fill(call, states, grads, results);
  stack.emplace_back(std::move(listed));
}

Results empty_results(const Call& call) {
  const auto options = call.u.options().dtype(call.state_type());
  const auto shape = call.u.sym_sizes();
  Results results;
  if (call.wants_outputs()) results.y = at::empty_like(call.u);
  if (call.wants_last_state())
    results.state = at::empty_symint({shape[0], shape[2], call.state_size()}, options);
  if (call.request == Request::states)
    results.states = at::empty_symint({shape[0], shape[1], shape[2], call.state_size()}, options);
  return results;
}

}  // namespace lagssm::ops
