// The operators' schemas, and typed calls to them.
#include <ATen/core/dispatch/Dispatcher.h>
#include <ATen/ops/empty.h>
#include <ATen/ops/empty_like.h>

#include "lagssm/cpu/primitives.h"
#include "lagssm/ops/checks.h"
#include "lagssm/ops/registration.h"

namespace lagssm {
namespace {

template <typename Signature>
c10::TypedOperatorHandle<Signature> find_operator(const char* name) {
  return c10::Dispatcher::singleton().findSchemaOrThrow(name, "").typed<Signature>();
}

}  // namespace

TensorPair ssm(const at::Tensor& u, const at::Tensor& A, const at::Tensor& B, const at::Tensor& C,
               const OptionalTensor& D, const OptionalTensor& state,
               const OptionalTensor& lengths) {
  static const auto op = find_operator<decltype(ssm)>("lagssm::ssm");
  return op.call(u, A, B, C, D, state, lengths);
}

at::Tensor states(const at::Tensor& u, const at::Tensor& A, const at::Tensor& B,
                  const OptionalTensor& state, const OptionalTensor& lengths) {
  static const auto op = find_operator<decltype(states)>("lagssm::states");
  return op.call(u, A, B, state, lengths);
}

at::Tensor encode(const at::Tensor& u, const at::Tensor& A, const at::Tensor& B,
                  const OptionalTensor& state, const OptionalTensor& lengths) {
  static const auto op = find_operator<decltype(encode)>("lagssm::encode");
  return op.call(u, A, B, state, lengths);
}

BuildInfo build_info() {
  return {LAGSSM_VERSION, cpu::instruction_set().name, LAGSSM_WITH_CUDA != 0};
}

namespace ops {
namespace {

Results dispatch_legs(const Operands& x, Request request) {
  using Signatures = Adapters<dispatch>;
  using Memory = decltype(Signatures::legs_memory<Request::all_states>);
  static const auto outputs = find_operator<decltype(Signatures::legs_ssm)>("lagssm::legs_ssm");
  static const auto all_states = find_operator<Memory>("lagssm::legs_states");
  static const auto last_state = find_operator<Memory>("lagssm::legs_encode");
  const OptionalTensor state = or_none(x.state);
  const OptionalTensor lengths = or_none(x.lengths);
  if (request == Request::outputs) {
    const auto [y, last] = outputs.call(x.u, x.decays, x.C, or_none(x.D), state, lengths);
    return {y, last};
  }
  const int64_t size = x.size.value_or(0);
  if (request == Request::all_states)
    return {.states = all_states.call(x.u, x.decays, size, state, lengths)};
  return {.state = last_state.call(x.u, x.decays, size, state, lengths)};
}

// _backward's list: kFloats, then these.
enum BackwardSlot : uint8_t {
  kLengths = kFloats.size(),
  kStates,
  kGradY,
  kGradState,
  kGradStates,
  kSlots
};

}  // namespace

Results dispatch(const Operands& x, Request request) {
  if (x.decays.defined()) return dispatch_legs(x, request);
  const OptionalTensor state = or_none(x.state);
  const OptionalTensor lengths = or_none(x.lengths);
  if (request == Request::all_states) return {.states = states(x.u, x.A, x.B, state, lengths)};
  if (request == Request::last_state) return {.state = encode(x.u, x.A, x.B, state, lengths)};
  const auto [y, last] = ssm(x.u, x.A, x.B, x.C, or_none(x.D), state, lengths);
  return {y, last};
}

Floats dispatch_backward(const Operands& x, const at::Tensor& states, const Results& grads,
                         Wanted wanted) {
  static const auto op =
      find_operator<std::vector<at::Tensor>(const OptionalTensors&, int64_t)>("lagssm::_backward");
  OptionalTensors tensors;
  for (const auto member : kFloats) tensors.push_back(or_none(x.*member));
  for (const auto& tensor : {x.lengths, states, grads.y, grads.state, grads.states}) {
    tensors.push_back(or_none(tensor));
  }
  const std::vector<at::Tensor> listed = op.call(tensors, static_cast<int64_t>(wanted.to_ulong()));
  Floats results;
  for (size_t i = 0, next = 0; i < kFloats.size(); ++i) {
    if (wanted[i]) results.*kFloats[i] = listed.at(next++);
  }
  return results;
}

std::vector<at::Tensor> run_backward(BackwardFunction fill, const OptionalTensors& tensors,
                                     int64_t wanted) {
  TORCH_CHECK(tensors.size() == kSlots, "lagssm::_backward takes ", int{kSlots}, " tensors, got ",
              tensors.size());
  const auto slot = [&](size_t index) { return or_undefined(tensors.get(index)); };
  Operands x{{}, slot(kLengths)};
  for (size_t i = 0; i < kFloats.size(); ++i) x.*kFloats[i] = slot(i);
  const Results grads{slot(kGradY), slot(kGradState), slot(kGradStates)};
  if (!x.A.defined() && !x.C.defined()) {
    x.size = (grads.state.defined() ? grads.state : grads.states)
                 .sym_size(-1)
                 .guard_int(__FILE__, __LINE__);
  }
  check_operands(x);
  check_gradients(x, slot(kStates), grads, Wanted(wanted));

  Floats results;
  std::vector<at::Tensor> listed;
  for (size_t i = 0; i < kFloats.size(); ++i) {
    if (!Wanted(wanted)[i]) continue;
    const at::Tensor& operand = x.*kFloats[i];
    listed.push_back(i == 0 ? at::empty_like(operand)
                            : operand.new_empty_symint(operand.sym_sizes()));
    results.*kFloats[i] = listed.back();
  }
  fill(x, slot(kStates), grads, results);
  return listed;
}

Results empty_results(const Operands& x, Request request) {
  const auto options = x.u.options().dtype(x.state_type());
  const auto shape = x.u.sym_sizes();
  if (request == Request::all_states) {
    return {.states = at::empty_symint({shape[0], shape[1], shape[2], x.state_size()}, options)};
  }
  return {request == Request::outputs ? at::empty_like(x.u) : at::Tensor(),
          at::empty_symint({shape[0], shape[2], x.state_size()}, options)};
}

TORCH_LIBRARY(lagssm, library) {
  const std::string stream = "Tensor? state=None, Tensor? lengths=None) -> ";
  const auto define = [&](const std::string& schema) {
    library.def(schema.c_str(), {at::Tag::pt2_compliant_tag});
  };
  const std::string readout = "Tensor C, Tensor? D=None, " + stream + "(Tensor, Tensor)";
  for (const char* suffix : {"", "_reference"}) {
    define(c10::str("ssm", suffix, "(Tensor u, Tensor A, Tensor B, ", readout));
    define(c10::str("legs_ssm", suffix, "(Tensor u, Tensor decays, ", readout));
    for (const char* name : {"states", "encode"}) {
      define(c10::str(name, suffix, "(Tensor u, Tensor A, Tensor B, ", stream, "Tensor"));
      define(c10::str("legs_", name, suffix, "(Tensor u, Tensor decays, int size, ", stream,
                      "Tensor"));
    }
  }
  define("_backward(Tensor?[] tensors, int wanted) -> Tensor[]");

  library.def("_build_info() -> (str, str, bool)", [] {
    const BuildInfo info = build_info();
    return std::tuple(info.version, info.instruction_set, info.cuda);
  });
  library.def("_spin(int rounds) -> int", [](int64_t rounds) {
    float sink = 0.5F;
    return cpu::primitives<float>().spin(rounds, &sink);
  });
}

}  // namespace ops
}  // namespace lagssm
